// The encoders of a LUT-MU on their own: one vector to its codes in S cycles, root bit first.
// lutmu.sv explains the parameters.
module lutmu_encoder #(
  parameter int S = 1,
  parameter int LANES = 1,
  parameter int INPUT_WORDS = 1,
  parameter int WORD_INPUTS = 1,
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int TREE_DEPTH = 1,
  parameter int TAP_PERIOD = 1,
  parameter int TREE_PERIOD = 1,
  parameter bit ONE_BOUND_A_LEVEL = 0,
  parameter TAPS = 0,
  parameter BOUNDS = 0,
  // Each code is inverted in the bits that are set in the code of zero, which padding stands for.
  parameter logic [LANES-1:0][TREE_PERIOD-1:0][TREE_DEPTH-1:0] ZERO_CODES = '0,
  parameter int OUTPUT_PLACES = 1
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [WORD_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [LANES-1:0][TREE_DEPTH-1:0] out_data
);
  logic has_room, claim, encoded, unused_fresh, unused_last;
  logic [TREE_DEPTH-1:0] leaves[LANES];
  lutmu_codes #(
    .S(S), .LANES(LANES), .TREE_DEPTH(TREE_DEPTH), .INPUT_WORDS(INPUT_WORDS),
    .WORD_INPUTS(WORD_INPUTS), .INPUT_BITS(INPUT_BITS), .SIGNED_INPUT(SIGNED_INPUT),
    .TAP_PERIOD(TAP_PERIOD), .TREE_PERIOD(TREE_PERIOD), .ONE_BOUND_A_LEVEL(ONE_BOUND_A_LEVEL),
    .TAPS(TAPS), .BOUNDS(BOUNDS), .RESULT_STEPS(1)
  ) front (
    .clk, .rst, .in_valid, .in_ready, .in_data, .has_room, .claim, .encoded,
    .fresh(unused_fresh), .leaves
  );

  logic [(TREE_PERIOD > 1 ? $clog2(TREE_PERIOD) : 1)-1:0] step;
  lutmu_counter #(TREE_PERIOD) steps (.clk, .rst, .enable(encoded), .value(step), .last(unused_last));

  logic [LANES-1:0][TREE_DEPTH-1:0] codes;
  for (genvar lane = 0; lane < LANES; lane++) begin : lanes
    wire [TREE_DEPTH-1:0] code = leaves[lane] ^ ZERO_CODES[lane][step];
    assign codes[lane] = {<<{code}};
  end

  lutmu_output #(LANES * TREE_DEPTH, OUTPUT_PLACES) queue (
    .clk, .rst, .has_room, .claim, .in_valid(encoded), .in_data(codes),
    .out_valid, .out_ready, .out_data
  );
endmodule
