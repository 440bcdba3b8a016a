// The encoders of a LUT-MU on their own: one vector to its codes in S cycles, root bit first.
module lutmu_encoder #(
  parameter int S = 1,
  parameter int LANES = 1,
  parameter int DEPTH = 1,
  parameter int BEATS = 1,
  parameter int BEAT_INPUTS = 1,
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int TAP_STEPS = 1,
  parameter int TREE_STEPS = 1,
  parameter TAPS = 0,
  parameter BOUNDS = 0,
  // Each code is inverted in the bits that are set in the code of zero, which padding stands for.
  parameter logic [LANES-1:0][TREE_STEPS-1:0][DEPTH-1:0] ZERO_CODES = '0
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [BEAT_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [LANES-1:0][DEPTH-1:0] out_data
);
  logic advance, encoded, unused_fresh;
  logic [DEPTH-1:0] leaves[LANES];
  lutmu_codes #(
    S, 1, LANES, DEPTH, BEATS, BEAT_INPUTS, INPUT_BITS, SIGNED_INPUT, TAP_STEPS, TREE_STEPS, TAPS,
    BOUNDS
  ) front (
    .clk, .rst, .advance, .in_valid, .in_ready, .in_data, .encoded, .fresh(unused_fresh), .leaves
  );

  logic [(TREE_STEPS > 1 ? $clog2(TREE_STEPS) : 1)-1:0] step;
  lutmu_counter #(TREE_STEPS) step_counter (.clk, .rst, .enable(advance && encoded), .value(step));

  logic [LANES-1:0][DEPTH-1:0] codes;
  for (genvar lane = 0; lane < LANES; lane++) begin : lanes
    wire [DEPTH-1:0] code = leaves[lane] ^ ZERO_CODES[lane][step];
    assign codes[lane] = {<<{code}};
  end

  lutmu_output #(LANES * DEPTH) output_register (
    .clk, .rst, .advance, .in_valid(encoded), .in_data(codes), .out_valid, .out_ready, .out_data
  );
endmodule
