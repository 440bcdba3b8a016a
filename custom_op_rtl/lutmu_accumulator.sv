// For each column, adds up the operands of STEPS valid cycles on top of a starting value.
module lutmu_accumulator #(
  parameter int COLUMNS = 1,
  parameter int COUNT = 1,
  parameter int STEPS = 1,
  parameter int BITS = 1,
  parameter int SUM_BITS = 1,
  parameter logic [COLUMNS-1:0][SUM_BITS-1:0] STARTS = '0
) (
  input  logic clk,
  input  logic rst,
  input  logic advance,
  input  logic in_valid,
  input  logic [BITS-1:0] operands[COLUMNS][COUNT],
  output logic out_valid,
  output logic [SUM_BITS-1:0] sums[COLUMNS]
);
  localparam int STEP_BITS = STEPS > 1 ? $clog2(STEPS) : 1;

  logic valid;
  logic [STEP_BITS-1:0] step;
  wire adding = advance && valid;
  wire last = step == STEP_BITS'(STEPS - 1);
  lutmu_delay #(1, $clog2(COUNT)) tree_delay (.clk, .rst, .advance, .in(in_valid), .out(valid));
  lutmu_counter #(STEPS) step_counter (.clk, .rst, .enable(adding), .value(step));
  lutmu_delay sum_delay (.clk, .rst, .advance, .in(valid && last), .out(out_valid));

  for (genvar column = 0; column < COLUMNS; column++) begin : columns
    logic [SUM_BITS-1:0] part, so_far, sum;
    lutmu_adder_tree #(COUNT, BITS, SUM_BITS) tree (
      .clk, .advance, .operands(operands[column]), .sum(part)
    );
    wire [SUM_BITS-1:0] total = (STEPS > 1 ? so_far : STARTS[column]) + part;
    always_ff @(posedge clk) begin
      // Restarting through the flip-flops' own set and reset takes no multiplexer.
      if (rst || (adding && last)) so_far <= STARTS[column];
      else if (adding) so_far <= total;
      if (advance) sum <= total;
    end
    assign sums[column] = sum;
  end
endmodule
