// Allocator and encoders: from the input stream to a code for each lane. The input is read in the
// first of E passes, and only then are the codes `fresh`. 1-bit inputs are their own code.
// lutmu.sv explains the parameters.
module lutmu_codes #(
  parameter int S = 1,
  parameter int E = 1,
  parameter int LANES = 1,
  parameter int TREE_DEPTH = 1,
  parameter int INPUT_WORDS = 1,
  parameter int WORD_INPUTS = 1,
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int TAP_PERIOD = 1,
  parameter int TREE_PERIOD = 1,
  parameter bit ONE_BOUND_A_LEVEL = 0,
  parameter logic [LANES-1:0][TREE_DEPTH-1:0][TAP_PERIOD-1:0][15:0] TAPS = '0,
  parameter BOUNDS = 0,
  parameter int RESULT_STEPS = S  // steps that make one output word
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [WORD_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  input  logic has_room,  // for an output word; see lutmu_output
  output logic claim,
  output logic encoded,
  output logic fresh,
  output logic [TREE_DEPTH-1:0] leaves[LANES]
);
  if (S % INPUT_WORDS != 0) $error("lutmu: INPUT_WORDS must divide S");
  if (S % TAP_PERIOD != 0) $error("lutmu: TAP_PERIOD must divide S");
  if (S % TREE_PERIOD != 0) $error("lutmu: TREE_PERIOD must divide S");

  localparam int WORD_STEPS = S / INPUT_WORDS;
  localparam logic [INPUT_BITS-1:0] SIGN_BIT = INPUT_BITS'(SIGNED_INPUT) << (INPUT_BITS - 1);

  function automatic int bits_for(int count);
    return count > 1 ? $clog2(count) : 1;
  endfunction

  // The handshake. Apart from `in_valid`, all that it looks at comes from flip-flops. A word stays
  // on the stream until its last step, so it needs no register.
  logic reading, ends_result, ends_word, last_pass, unused_last;
  logic [bits_for(RESULT_STEPS)-1:0] unused_step;
  logic [bits_for(WORD_STEPS)-1:0] unused_word_step;
  logic [bits_for(E)-1:0] unused_pass;
  logic [bits_for(TAP_PERIOD)-1:0] tap_step;
  wire may_step = has_room || !ends_result;
  wire stepping = may_step && (in_valid || !reading);
  assign in_ready = may_step && reading && ends_word;
  assign claim = stepping && ends_result;
  lutmu_counter #(RESULT_STEPS) step_counter (
    .clk, .rst, .enable(stepping), .value(unused_step), .last(ends_result)
  );
  lutmu_counter #(WORD_STEPS) word_counter (
    .clk, .rst, .enable(stepping), .value(unused_word_step), .last(ends_word)
  );
  lutmu_counter #(E) pass_counter (.clk, .rst, .enable(claim), .value(unused_pass), .last(last_pass));
  lutmu_counter #(TAP_PERIOD) tap_counter (
    .clk, .rst, .enable(stepping), .value(tap_step), .last(unused_last)
  );
  if (E == 1) begin : one_pass
    assign reading = last_pass;
  end else begin : several_passes
    always_ff @(posedge clk) if (rst || claim) reading <= rst || last_pass;
  end

  // Allocator.
  wire unused_inputs = &in_data;  // an input that is not pruned has elements that no tree reads
  logic [TREE_DEPTH-1:0][INPUT_BITS-1:0] values[LANES];
  for (genvar lane = 0; lane < LANES; lane++) begin : allocate
    for (genvar level = 0; level < TREE_DEPTH; level++) begin : levels
      logic [INPUT_BITS-1:0] choices[TAP_PERIOD];
      for (genvar step = 0; step < TAP_PERIOD; step++) begin : steps
        assign choices[step] = in_data[int'(TAPS[lane][level][step])];
      end
      // Inverting the sign bit lets signed inputs use unsigned comparators.
      assign values[lane][level] = choices[tap_step] ^ SIGN_BIT;
    end
  end

  // Encoders.
  if (INPUT_BITS == 1) begin : wired
    wire unused = &{1'(BOUNDS), ONE_BOUND_A_LEVEL};
    assign {encoded, fresh} = {stepping, reading};
    for (genvar lane = 0; lane < LANES; lane++) begin : lanes
      assign leaves[lane] = {<<{values[lane]}};
    end
  end else if (ONE_BOUND_A_LEVEL) begin : at_once
    // No decision waits for another, so each level is a tree of its own, with one node.
    logic [0:0][INPUT_BITS-1:0] singles[LANES*TREE_DEPTH];
    logic [0:0] rights[LANES*TREE_DEPTH];
    for (genvar place = 0; place < LANES * TREE_DEPTH; place++) begin : places
      assign singles[place] = values[place/TREE_DEPTH][place%TREE_DEPTH];
      assign leaves[place/TREE_DEPTH][TREE_DEPTH-1-place%TREE_DEPTH] = rights[place];
    end
    lutmu_search #(LANES * TREE_DEPTH, 1, INPUT_BITS, TREE_PERIOD, BOUNDS) levels (
      .clk, .rst, .in_valid(stepping), .values(singles), .out_valid(encoded), .leaves(rights)
    );
    lutmu_delay fresh_delay (.clk, .rst, .in(reading), .out(fresh));
  end else begin : level_by_level
    lutmu_search #(LANES, TREE_DEPTH, INPUT_BITS, TREE_PERIOD, BOUNDS) trees (
      .clk, .rst, .in_valid(stepping), .values, .out_valid(encoded), .leaves
    );
    lutmu_delay #(1, TREE_DEPTH) fresh_delay (.clk, .rst, .in(reading), .out(fresh));
  end
endmodule
