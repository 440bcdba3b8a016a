// An exact matrix or depthwise layer: FINN's MVAU or VVAU, with its SIMD and PE. It takes a word
// in each of STEPS x PASSES cycles, so whatever feeds it repeats the vector for every pass.
//
// Inputs and weights are offset to be unsigned. Then one multiplier gives the products of several
// columns side by side, and one more column, which adds up the inputs, takes the offset out again.
module lutmu_exact #(
  parameter int STEPS = 1,  // words that add up to one output word
  parameter int PASSES = 1,  // output words for a vector
  parameter int SIMD = 1,  // products for each column in a step
  parameter int PE = 1,  // columns
  parameter bit DEPTHWISE = 0,  // each column has inputs of its own, side by side in the word
  parameter bit XNOR = 0,  // the product of two bits is 1 if they are equal
  parameter bit HOLDS_WORD = 0,  // with one step: a word stays on the stream for all passes
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,

  parameter int WEIGHT_BITS = 1,
  parameter int WEIGHT_SHIFT = 0,  // a weight is (stored << WEIGHT_SHIFT) - WEIGHT_OFFSET
  parameter int WEIGHT_OFFSET = 0,
  parameter int PACKING = 1,  // columns that share a multiplier
  parameter bit BLOCK_RAM = 0,
  parameter ROM_FILE = "",  // a row for each step of each pass: by input, and within that by column
  parameter int SUM_BITS = 2,  // a sum is signed, and goes to the thresholds with its sign inverted

  // lutmu_finish and lutmu_output explain these.
  parameter int OUTPUT_BITS = 2,
  parameter int SEARCH_LEVELS = 0,
  parameter int OUTPUT_BIAS = 0,
  parameter int OUTPUT_SHIFT = 0,
  parameter OFFSETS = 0,
  parameter THRESHOLDS = 0,
  parameter int OUTPUT_PLACES = 1,
  localparam int SOURCES = DEPTHWISE ? PE : 1
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [SIMD-1:0][SOURCES-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [PE-1:0][OUTPUT_BITS-1:0] out_data
);
  localparam int TILES = STEPS * PASSES, ROM_CYCLES = BLOCK_RAM ? 2 : 1;
  // A factor of one bit adds nothing to a product's width.
  localparam int PRODUCT_BITS = INPUT_BITS + WEIGHT_BITS - int'(INPUT_BITS == 1 || WEIGHT_BITS == 1);
  localparam logic [INPUT_BITS-1:0] SIGN = INPUT_BITS'(SIGNED_INPUT) << (INPUT_BITS - 1);

  if (XNOR && (INPUT_BITS != 1 || WEIGHT_BITS != 1)) $error("lutmu_exact: XNOR takes single bits");
  if (PACKING > 1 && (DEPTHWISE || XNOR)) $error("lutmu_exact: only products of one input pack");
  if (HOLDS_WORD && STEPS > 1) $error("lutmu_exact: HOLDS_WORD needs STEPS = 1");
  if (SUM_BITS < PRODUCT_BITS) $error("lutmu_exact: SUM_BITS is narrower than a product");

  logic has_room, last_step, last_tile;
  logic [(STEPS > 1 ? $clog2(STEPS) : 1)-1:0] unused_step;
  logic [(TILES > 1 ? $clog2(TILES) : 1)-1:0] tile;
  wire may_step = has_room || !last_step;
  wire stepping = may_step && in_valid;
  assign in_ready = may_step && (!HOLDS_WORD || last_tile);
  lutmu_counter #(STEPS) steps (.clk, .rst, .enable(stepping), .value(unused_step), .last(last_step));
  lutmu_counter #(TILES) tiles (.clk, .rst, .enable(stepping), .value(tile), .last(last_tile));

  logic [SIMD-1:0][PE-1:0][WEIGHT_BITS-1:0] weights;
  logic [SIMD-1:0][SOURCES-1:0][INPUT_BITS-1:0] inputs;
  lutmu_rom #(
    .ROWS(TILES), .WIDTH(SIMD * PE * WEIGHT_BITS), .BLOCK_RAM(BLOCK_RAM), .FILE(ROM_FILE)
  ) rom (.clk, .addresses(tile), .rows(weights));
  lutmu_delay #($bits(inputs), ROM_CYCLES) input_delay (
    .clk, .rst, .in(in_data ^ {SIMD * SOURCES{SIGN}}), .out(inputs)
  );

  logic [PRODUCT_BITS-1:0] products[PE][SIMD];
  logic [INPUT_BITS-1:0] bare[SOURCES][SIMD];
  for (genvar lane = 0; lane < SIMD; lane++) begin : lanes
    for (genvar first = 0; first < PE; first += PACKING) begin : multipliers
      localparam int COUNT = PE - first < PACKING ? PE - first : PACKING;
      wire [INPUT_BITS-1:0] x = inputs[lane][DEPTHWISE ? first : 0];
      logic [COUNT-1:0][PRODUCT_BITS-1:0] spaced, product;
      for (genvar place = 0; place < COUNT; place++) begin : columns
        assign spaced[place] = PRODUCT_BITS'(weights[lane][first+place]);
        assign products[first+place][lane] = product[place];
      end
      if (XNOR) always_ff @(posedge clk) product <= $bits(product)'(x[0] == spaced[0][0]);
      else always_ff @(posedge clk) product <= spaced * $bits(product)'(x);
    end
    for (genvar source = 0; source < SOURCES; source++) begin : sources
      logic [INPUT_BITS-1:0] x;
      lutmu_delay #(INPUT_BITS) beside_product (.clk, .rst, .in(inputs[lane][source]), .out(x));
      assign bare[source][lane] = x;
    end
  end

  logic multiplied, summed, unused_summed, corrected, finished;
  logic [SUM_BITS-1:0] product_sums[PE], input_sums[SOURCES], sums[PE];
  lutmu_delay #(1, ROM_CYCLES + 1) product_delay (.clk, .rst, .in(stepping), .out(multiplied));
  lutmu_accumulator #(PE, SIMD, STEPS, PRODUCT_BITS, SUM_BITS) of_products (
    .clk, .rst, .in_valid(multiplied), .operands(products), .out_valid(summed), .sums(product_sums)
  );
  lutmu_accumulator #(SOURCES, SIMD, STEPS, INPUT_BITS, SUM_BITS) of_inputs (
    .clk, .rst, .in_valid(multiplied), .operands(bare), .out_valid(unused_summed), .sums(input_sums)
  );
  lutmu_delay correction_delay (.clk, .rst, .in(summed), .out(corrected));
  for (genvar column = 0; column < PE; column++) begin : columns
    logic [SUM_BITS-1:0] sum;
    wire [SUM_BITS-1:0] offset = SUM_BITS'(WEIGHT_OFFSET) * input_sums[DEPTHWISE ? column : 0];
    always_ff @(posedge clk) sum <= (product_sums[column] << WEIGHT_SHIFT) - offset;
    assign sums[column] = sum ^ (SUM_BITS'(1) << (SUM_BITS - 1));
  end

  logic [PE-1:0][OUTPUT_BITS-1:0] results;
  lutmu_finish #(
    .COLUMNS(PE), .PASSES(PASSES), .SUM_BITS(SUM_BITS), .OUTPUT_BITS(OUTPUT_BITS),
    .SEARCH_LEVELS(SEARCH_LEVELS), .OUTPUT_BIAS(OUTPUT_BIAS), .OUTPUT_SHIFT(OUTPUT_SHIFT),
    .OFFSETS(OFFSETS), .THRESHOLDS(THRESHOLDS)
  ) finish (.clk, .rst, .in_valid(corrected), .sums, .out_valid(finished), .results);
  lutmu_output #(PE * OUTPUT_BITS, OUTPUT_PLACES) queue (
    .clk, .rst, .has_room, .claim(stepping && last_step), .in_valid(finished), .in_data(results),
    .out_valid, .out_ready, .out_data
  );
endmodule
