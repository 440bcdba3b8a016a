// Sums COUNT operands in $clog2(COUNT) cycles. No adder is wider than its sum can be.
module lutmu_adder_tree #(
  parameter int COUNT = 2,
  parameter int BITS = 1,
  parameter int SUM_BITS = 2
) (
  input  logic clk,
  input  logic [BITS-1:0] operands[COUNT],
  output logic [SUM_BITS-1:0] sum
);
  localparam int LEVELS = $clog2(COUNT);

  for (genvar level = 0; level <= LEVELS; level++) begin : levels
    localparam int WIDTH = BITS + level < SUM_BITS ? BITS + level : SUM_BITS;
    for (genvar node = 0; node << level < COUNT; node++) begin : nodes
      logic [WIDTH-1:0] part;
      if (level == 0) begin : leaf
        assign part = WIDTH'(operands[node]);
      end else if ((2 * node + 1) << level < 2 * COUNT) begin : pair
        always_ff @(posedge clk) begin
          part <= WIDTH'(levels[level-1].nodes[2*node].part)
                + WIDTH'(levels[level-1].nodes[2*node+1].part);
        end
      end else begin : odd_one
        always_ff @(posedge clk) part <= WIDTH'(levels[level-1].nodes[2*node].part);
      end
    end
  end
  assign sum = SUM_BITS'(levels[LEVELS].nodes[0].part);
  wire unused = clk;  // by a tree of one operand
endmodule
