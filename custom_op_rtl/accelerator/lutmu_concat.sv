// Lays the elements of two streams side by side, those of the first lowest, all at one width.
module lutmu_concat #(
  parameter int FIRST_ELEMENTS = 1,
  parameter int FIRST_BITS = 1,
  parameter bit FIRST_SIGNED = 0,
  parameter int SECOND_ELEMENTS = 1,
  parameter int SECOND_BITS = 1,
  parameter bit SECOND_SIGNED = 0,
  parameter int OUTPUT_BITS = 1,
  localparam int FIRST_WIDTH = FIRST_ELEMENTS * FIRST_BITS
) (
  input  logic clk,
  input  logic rst,
  input  logic [1:0] in_valid,
  output logic [1:0] in_ready,
  input  logic [FIRST_WIDTH+SECOND_ELEMENTS*SECOND_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [FIRST_ELEMENTS+SECOND_ELEMENTS-1:0][OUTPUT_BITS-1:0] out_data
);
  wire unused = &{clk, rst};
  assign out_valid = &in_valid;
  assign in_ready = {2{out_valid && out_ready}};

  for (genvar place = 0; place < FIRST_ELEMENTS; place++) begin : firsts
    wire [FIRST_BITS-1:0] x = in_data[place*FIRST_BITS+:FIRST_BITS];
    assign out_data[place] = OUTPUT_BITS'($signed({FIRST_SIGNED && x[FIRST_BITS-1], x}));
  end
  for (genvar place = 0; place < SECOND_ELEMENTS; place++) begin : seconds
    wire [SECOND_BITS-1:0] x = in_data[FIRST_WIDTH+place*SECOND_BITS+:SECOND_BITS];
    assign out_data[FIRST_ELEMENTS+place] =
      OUTPUT_BITS'($signed({SECOND_SIGNED && x[SECOND_BITS-1], x}));
  end
endmodule
