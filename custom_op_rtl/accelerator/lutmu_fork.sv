// Offers each word on all its outputs, and lets it go when the last of them has taken it.
module lutmu_fork #(
  parameter int WIDTH = 1,
  parameter int OUTPUTS = 2
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [WIDTH-1:0] in_data,
  output logic [OUTPUTS-1:0] out_valid,
  input  logic [OUTPUTS-1:0] out_ready,
  output logic [OUTPUTS-1:0][WIDTH-1:0] out_data
);
  logic [OUTPUTS-1:0] served;
  assign out_valid = {OUTPUTS{in_valid}} & ~served;
  assign out_data = {OUTPUTS{in_data}};
  assign in_ready = &(served | out_ready);
  always_ff @(posedge clk) served <= rst || in_ready ? '0 : served | (out_valid & out_ready);
endmodule
