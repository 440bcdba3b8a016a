// The place of the largest element in each vector. Of equal ones, the first wins.
module lutmu_argmax #(
  parameter int ELEMENTS = 1,  // in a word
  parameter int WORDS = 1,  // in a vector
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int OUTPUT_BITS = 1
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [ELEMENTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [OUTPUT_BITS-1:0] out_data
);
  localparam logic [INPUT_BITS-1:0] SIGN = INPUT_BITS'(SIGNED_INPUT) << (INPUT_BITS - 1);

  logic [(WORDS > 1 ? $clog2(WORDS) : 1)-1:0] word;
  logic last, free;
  wire taking = in_valid && in_ready;
  assign in_ready = free || !last;
  lutmu_counter #(WORDS) words (.clk, .rst, .enable(taking), .value(word), .last);

  logic [INPUT_BITS-1:0] best_before, best;
  logic [OUTPUT_BITS-1:0] place_before, place;
  always_comb begin
    {best, place} = word == 0 ? '0 : {best_before, place_before};
    for (int element = 0; element < ELEMENTS; element++) begin
      if ((in_data[element] ^ SIGN) > best) begin
        best = in_data[element] ^ SIGN;
        place = OUTPUT_BITS'(int'(word) * ELEMENTS + element);
      end
    end
  end
  always_ff @(posedge clk) if (taking) {best_before, place_before} <= {best, place};

  lutmu_fifo #(OUTPUT_BITS) register (
    .clk, .rst, .in_valid(in_valid && last), .in_ready(free), .in_data(place),
    .out_valid, .out_ready, .out_data
  );
endmodule
