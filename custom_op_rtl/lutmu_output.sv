// The output register. It halts the pipeline only when a second result arrives behind the first.
module lutmu_output #(
  parameter int WIDTH = 1,
  // If results never come in successive cycles, `advance` need not wait for `out_ready`, and no
  // combinational path crosses the unit.
  parameter bit BACK_TO_BACK = 1
) (
  input  logic clk,
  input  logic rst,
  output logic advance,
  input  logic in_valid,
  input  logic [WIDTH-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [WIDTH-1:0] out_data
);
  wire free = !out_valid || (BACK_TO_BACK && out_ready);
  assign advance = free || !in_valid;

  always_ff @(posedge clk) begin
    if (rst) out_valid <= 1'b0;
    else out_valid <= (free && in_valid) || (out_valid && !out_ready);
    if (free) out_data <= in_data;
  end
endmodule
