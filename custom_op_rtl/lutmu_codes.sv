// Allocator and encoders: from the input stream to a code for each lane. The input is read in the
// first of E passes, and only then are the codes `fresh`. 1-bit inputs are their own code.
module lutmu_codes #(
  parameter int S = 1,
  parameter int E = 1,
  parameter int LANES = 1,
  parameter int DEPTH = 1,
  parameter int BEATS = 1,
  parameter int BEAT_INPUTS = 1,
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int TAP_STEPS = 1,
  parameter int TREE_STEPS = 1,
  // The element of the input word that each level of each lane reads, step by step.
  parameter logic [LANES-1:0][DEPTH-1:0][TAP_STEPS-1:0][15:0] TAPS = '0,
  parameter BOUNDS = 0  // see lutmu_search
) (
  input  logic clk,
  input  logic rst,
  input  logic advance,
  input  logic in_valid,
  output logic in_ready,
  input  logic [BEAT_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  output logic encoded,
  output logic fresh,
  output logic [DEPTH-1:0] leaves[LANES]
);
  localparam int TILES = S * E;
  localparam int TILE_BITS = TILES > 1 ? $clog2(TILES) : 1;
  localparam int BEAT_STEPS = S / BEATS;
  localparam int BEAT_STEP_BITS = BEAT_STEPS > 1 ? $clog2(BEAT_STEPS) : 1;
  localparam int TAP_STEP_BITS = TAP_STEPS > 1 ? $clog2(TAP_STEPS) : 1;
  localparam logic [INPUT_BITS-1:0] SIGN_BIT = INPUT_BITS'(SIGNED_INPUT) << (INPUT_BITS - 1);

  wire unused_inputs = &in_data;  // an input that is not pruned has elements that no tree reads

  // Allocator. A word stays on the stream until its last step, so it needs no register.
  logic [TILE_BITS-1:0] input_tile;
  logic [BEAT_STEP_BITS-1:0] beat_step;
  logic [TAP_STEP_BITS-1:0] tap_step;
  wire reading = E == 1 || input_tile < TILE_BITS'(S);
  wire issued = in_valid || !reading;
  wire stepping = advance && issued;
  assign in_ready = advance && reading && beat_step == BEAT_STEP_BITS'(BEAT_STEPS - 1);
  lutmu_counter #(TILES) input_counter (.clk, .rst, .enable(stepping), .value(input_tile));
  lutmu_counter #(BEAT_STEPS) beat_counter (.clk, .rst, .enable(stepping), .value(beat_step));
  lutmu_counter #(TAP_STEPS) tap_counter (.clk, .rst, .enable(stepping), .value(tap_step));

  logic [DEPTH-1:0][INPUT_BITS-1:0] values[LANES];
  for (genvar lane = 0; lane < LANES; lane++) begin : allocate
    for (genvar level = 0; level < DEPTH; level++) begin : levels
      logic [INPUT_BITS-1:0] choices[TAP_STEPS];
      for (genvar step = 0; step < TAP_STEPS; step++) begin : steps
        assign choices[step] = in_data[int'(TAPS[lane][level][step])];
      end
      // Inverting the sign bit lets signed inputs use unsigned comparators.
      assign values[lane][level] = choices[tap_step] ^ SIGN_BIT;
    end
  end

  // Encoders.
  if (INPUT_BITS > 1) begin : encode
    lutmu_search #(LANES, DEPTH, INPUT_BITS, TREE_STEPS, BOUNDS) trees (
      .clk, .rst, .advance, .in_valid(issued), .values, .out_valid(encoded), .leaves
    );
    lutmu_delay #(1, DEPTH) fresh_delay (.clk, .rst, .advance, .in(reading), .out(fresh));
  end else begin : wired
    wire unused = &{1'(BOUNDS), 1'(TREE_STEPS)};
    assign encoded = issued;
    assign fresh = reading;
    for (genvar lane = 0; lane < LANES; lane++) begin : lanes
      assign leaves[lane] = {<<{values[lane]}};
    end
  end
endmodule
