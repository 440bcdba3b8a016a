// Holds a value back for CYCLES cycles. The reset keeps it in flip-flops, out of the LUTs.
module lutmu_delay #(
  parameter int BITS = 1,
  parameter int CYCLES = 1
) (
  input  logic clk,
  input  logic rst,
  input  logic [BITS-1:0] in,
  output logic [BITS-1:0] out
);
  if (CYCLES == 0) begin : wired
    wire unused = &{clk, rst};
    assign out = in;
  end else begin : held
    logic [CYCLES-1:0][BITS-1:0] line;
    always_ff @(posedge clk) line <= rst ? '0 : (CYCLES * BITS)'({line, in});
    assign out = line[CYCLES-1];
  end
endmodule
