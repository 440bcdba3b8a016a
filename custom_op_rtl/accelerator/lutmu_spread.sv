// Wires: puts each column of a packed row into the top bits of an element, with zeros below.
module lutmu_spread #(
  parameter int WIDTH = 1,  // of the row
  parameter int COLUMNS = 1,
  parameter int BITS = 1,  // of an element
  parameter logic [COLUMNS:0][15:0] STARTS = '0  // each column's first bit, and the end of the last
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [WIDTH-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [COLUMNS-1:0][BITS-1:0] out_data
);
  wire unused = &{clk, rst, in_data};
  assign out_valid = in_valid;
  assign in_ready = out_ready;
  for (genvar column = 0; column < COLUMNS; column++) begin : columns
    localparam int START = int'(STARTS[column]), OWN = int'(STARTS[column+1]) - START;
    if (OWN == 0) begin : unread
      assign out_data[column] = '0;
    end else begin : read
      assign out_data[column] = BITS'(in_data[START+:OWN]) << (BITS - OWN);
    end
  end
endmodule
