// FINN's stand-alone thresholds, for integers or for float32. lutmu_finish explains the rest.
module lutmu_thresholding #(
  parameter int ELEMENTS = 1,  // in a word
  parameter int WORDS = 1,  // after which the same thresholds come again
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter bit FLOAT_INPUT = 0,
  parameter int OUTPUT_BITS = 1,
  parameter int SEARCH_LEVELS = 1,
  parameter int OUTPUT_BIAS = 0,
  parameter THRESHOLDS = 0,
  parameter int OUTPUT_PLACES = 1
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [ELEMENTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [ELEMENTS-1:0][OUTPUT_BITS-1:0] out_data
);
  if (FLOAT_INPUT && !SIGNED_INPUT) $error("lutmu_thresholding: floats are signed");

  // Unsigned numbers in the same order: the sign is inverted, and all of a negative float.
  localparam logic [INPUT_BITS-1:0] SIGN = INPUT_BITS'(SIGNED_INPUT) << (INPUT_BITS - 1);
  logic [INPUT_BITS-1:0] values[ELEMENTS];
  for (genvar place = 0; place < ELEMENTS; place++) begin : elements
    wire negative_float = FLOAT_INPUT && in_data[place][INPUT_BITS-1];
    assign values[place] = in_data[place] ^ (negative_float ? '1 : SIGN);
  end

  logic finished;
  logic [ELEMENTS-1:0][OUTPUT_BITS-1:0] results;
  wire claim = in_valid && in_ready;
  lutmu_finish #(
    .COLUMNS(ELEMENTS), .PASSES(WORDS), .SUM_BITS(INPUT_BITS), .OUTPUT_BITS(OUTPUT_BITS),
    .SEARCH_LEVELS(SEARCH_LEVELS), .OUTPUT_BIAS(OUTPUT_BIAS), .THRESHOLDS(THRESHOLDS)
  ) finish (.clk, .rst, .in_valid(claim), .sums(values), .out_valid(finished), .results);
  lutmu_output #(ELEMENTS * OUTPUT_BITS, OUTPUT_PLACES) queue (
    .clk, .rst, .has_room(in_ready), .claim, .in_valid(finished), .in_data(results),
    .out_valid, .out_ready, .out_data
  );
endmodule
