// Allocator and encoders: from the input stream to a code for each lane. A vector takes E passes
// of S steps. The input is read in the first pass, and only then are the codes `fresh`.
// 1-bit inputs are their own code.
module lutmu_codes #(
  parameter int S = 1,
  parameter int E = 1,
  parameter int RESULT_STEPS = S,  // steps that make one output word
  parameter int LANES = 1,  // codebooks encoded in a step
  parameter int INPUT_WORDS = 1,  // in a vector
  parameter int WORD_INPUTS = 1,  // elements in a word
  parameter int INPUT_BITS = 1,  // of an element
  parameter bit SIGNED_INPUT = 0,
  parameter int TREE_DEPTH = 1,
  parameter int TAP_PERIOD = 1,  // steps after which the lanes read the same places in a word again
  parameter int TREE_PERIOD = 1,  // steps after which they meet the same split values again
  // TREE_DEPTH, or 1 if all nodes of a level have one split value: each is then a tree of its own.
  parameter int SEARCH_DEPTH = 1,
  parameter int SEARCHES = 1,  // LANES * TREE_DEPTH / SEARCH_DEPTH, unless the inputs are bits
  parameter logic [LANES-1:0][TREE_DEPTH-1:0][TAP_PERIOD-1:0][15:0] TAPS = '0,  // elements read
  // The registers and the split values, as lutmu_search wants them.
  parameter logic [SEARCH_DEPTH:0][7:0] CYCLES = '0,
  parameter logic [2**SEARCH_DEPTH-2:0][INPUT_BITS:0] BOUNDS[SEARCHES][TREE_PERIOD] = '{default: '0}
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

  // The handshake. Apart from `in_valid`, all that it looks at comes from flip-flops. A word stays
  // on the stream until its last step, so it needs no register.
  logic reading, ends_result, ends_word, last_pass, unused_last;
  logic [lutmu_pkg::bits_for(RESULT_STEPS)-1:0] unused_step;
  logic [lutmu_pkg::bits_for(WORD_STEPS)-1:0] unused_word_step;
  logic [lutmu_pkg::bits_for(E)-1:0] unused_pass;
  logic [lutmu_pkg::bits_for(TAP_PERIOD)-1:0] tap_step;
  wire may_step = has_room || !ends_result;
  wire stepping = may_step && (in_valid || !reading);
  assign in_ready = may_step && reading && ends_word;
  assign claim = stepping && ends_result;
  lutmu_counter #(.COUNT(RESULT_STEPS)) step_counter (
    .clk, .rst, .enable(stepping), .value(unused_step), .last(ends_result)
  );
  lutmu_counter #(.COUNT(WORD_STEPS)) word_counter (
    .clk, .rst, .enable(stepping), .value(unused_word_step), .last(ends_word)
  );
  lutmu_counter #(.COUNT(E)) pass_counter (
    .clk, .rst, .enable(claim), .value(unused_pass), .last(last_pass)
  );
  lutmu_counter #(.COUNT(TAP_PERIOD)) tap_counter (
    .clk, .rst, .enable(stepping), .value(tap_step), .last(unused_last)
  );
  if (E == 1) begin : one_pass
    assign reading = last_pass;
  end else begin : several_passes
    always_ff @(posedge clk) if (rst || claim) reading <= rst || last_pass;
  end

  // Allocator.
  // An input that is not pruned has elements that no tree reads.
  wire unused_inputs = &{in_data, tap_step};
  logic [TREE_DEPTH-1:0][INPUT_BITS-1:0] values[LANES];
  for (genvar lane = 0; lane < LANES; lane++) begin : allocate
    // Inverting the sign bit lets signed inputs use unsigned comparators.
    for (genvar level = 0; level < TREE_DEPTH; level++) begin : levels
      if (TAP_PERIOD == 1) begin : wired  // an array for each level would slow Verilator down
        assign values[lane][level] = in_data[int'(TAPS[lane][level][0])] ^ SIGN_BIT;
      end else begin : chosen
        logic [INPUT_BITS-1:0] choices[TAP_PERIOD];
        for (genvar step = 0; step < TAP_PERIOD; step++) begin : steps
          assign choices[step] = in_data[int'(TAPS[lane][level][step])];
        end
        assign values[lane][level] = choices[tap_step] ^ SIGN_BIT;
      end
    end
  end

  // Encoders.
  if (INPUT_BITS == 1) begin : wired
    wire unused = &BOUNDS[0][0];
    assign encoded = stepping;
    for (genvar lane = 0; lane < LANES; lane++) begin : lanes
      assign leaves[lane] = {<<{values[lane]}};
    end
  end else if (SEARCH_DEPTH == 1) begin : at_once
    logic [0:0][INPUT_BITS-1:0] singles[LANES*TREE_DEPTH];
    logic [0:0] rights[LANES*TREE_DEPTH];
    for (genvar place = 0; place < LANES * TREE_DEPTH; place++) begin : places
      assign singles[place] = values[place/TREE_DEPTH][place%TREE_DEPTH];
      assign leaves[place/TREE_DEPTH][TREE_DEPTH-1-place%TREE_DEPTH] = rights[place];
    end
    lutmu_search #(
      .TREES(SEARCHES), .DEPTH(1), .BITS(INPUT_BITS), .SETS(TREE_PERIOD),
      .CYCLES(CYCLES), .BOUNDS(BOUNDS)
    ) levels (
      .clk, .rst, .in_valid(stepping), .values(singles), .out_valid(encoded), .leaves(rights)
    );
  end else begin : level_by_level
    lutmu_search #(
      .TREES(SEARCHES), .DEPTH(TREE_DEPTH), .BITS(INPUT_BITS), .SETS(TREE_PERIOD),
      .CYCLES(CYCLES), .BOUNDS(BOUNDS)
    ) trees (
      .clk, .rst, .in_valid(stepping), .values, .out_valid(encoded), .leaves
    );
  end
  lutmu_delay #(.CYCLES(int'(CYCLES[SEARCH_DEPTH]))) fresh_delay (
    .clk, .rst, .in(reading), .out(fresh)
  );
endmodule
