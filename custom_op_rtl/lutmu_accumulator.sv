// For each column, adds up the operands of STEPS valid cycles on top of a starting value.
// A sum is out $clog2(COUNT) + 1 cycles after its last operands.
module lutmu_accumulator #(
  parameter int COLUMNS = 1,
  parameter int COUNT = 1,  // operands of a column in one cycle
  parameter int STEPS = 1,
  parameter int BITS = 1,  // of an operand, which is unsigned
  parameter int SUM_BITS = 1,
  parameter logic [COLUMNS-1:0][SUM_BITS-1:0] STARTS = '0
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  input  logic [BITS-1:0] operands[COLUMNS][COUNT],
  output logic out_valid,
  output logic [SUM_BITS-1:0] sums[COLUMNS]
);
  // The steps are counted a cycle early, so that every accumulator is steered by two flip-flops.
  localparam int LEVELS = $clog2(COUNT);
  logic coming, last, adding, restart;
  logic [(STEPS > 1 ? $clog2(STEPS) : 1)-1:0] unused_step;
  lutmu_delay #(1, LEVELS > 0 ? LEVELS - 1 : 0) tree_delay (.clk, .rst, .in(in_valid), .out(coming));
  lutmu_counter #(STEPS) steps (.clk, .rst, .enable(coming), .value(unused_step), .last);
  logic ending;
  if (LEVELS > 0) begin : ahead
    lutmu_delay #(2) steer (.clk, .rst, .in({coming, coming && last}), .out({adding, ending}));
    always_ff @(posedge clk) restart <= rst || (coming && last);
  end else begin : in_time
    assign {adding, ending} = {coming, coming && last};
    assign restart = rst || ending;
  end
  lutmu_delay sum_delay (.clk, .rst, .in(ending), .out(out_valid));

  for (genvar column = 0; column < COLUMNS; column++) begin : columns
    logic [SUM_BITS-1:0] part, so_far, sum;
    lutmu_adder_tree #(COUNT, BITS, SUM_BITS) tree (.clk, .operands(operands[column]), .sum(part));
    wire [SUM_BITS-1:0] total = (STEPS > 1 ? so_far : STARTS[column]) + part;
    always_ff @(posedge clk) begin
      // Restarting through the flip-flops' own set and reset takes no multiplexer.
      if (restart) so_far <= STARTS[column];
      else if (adding) so_far <= total;
      sum <= total;
    end
    assign sums[column] = sum;
  end
endmodule
