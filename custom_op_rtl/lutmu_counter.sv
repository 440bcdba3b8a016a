// Counts from 0 to COUNT - 1, over and over.
module lutmu_counter #(
  parameter int COUNT = 1,
  localparam int BITS = COUNT > 1 ? $clog2(COUNT) : 1
) (
  input  logic clk,
  input  logic rst,
  input  logic enable,
  output logic [BITS-1:0] value
);
  logic [BITS-1:0] count;
  always_ff @(posedge clk) begin
    if (rst || (enable && count == BITS'(COUNT - 1))) count <= '0;
    else if (enable) count <= count + 1'b1;
  end
  assign value = COUNT > 1 ? count : '0;
endmodule
