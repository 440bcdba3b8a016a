// Stands in for FINN's FIFO, which Verilator cannot elaborate. For simulation only.
module chain_fifo #(parameter WIDTH = 8, parameter DEPTH = 2) (
  input ap_clk,
  input ap_rst_n,
  input in0_V_TVALID,
  output in0_V_TREADY,
  input [WIDTH-1:0] in0_V_TDATA,
  output out0_V_TVALID,
  input out0_V_TREADY,
  output [WIDTH-1:0] out0_V_TDATA
);
  reg [WIDTH-1:0] words[0:DEPTH-1];
  integer written, read;
  assign in0_V_TREADY = written - read < DEPTH;
  assign out0_V_TVALID = written != read;
  assign out0_V_TDATA = words[read % DEPTH];

  always @(posedge ap_clk) begin
    if (in0_V_TVALID && in0_V_TREADY) words[written % DEPTH] <= in0_V_TDATA;
    written <= ap_rst_n ? written + (in0_V_TVALID && in0_V_TREADY) : 0;
    read <= ap_rst_n ? read + (out0_V_TVALID && out0_V_TREADY) : 0;
  end
endmodule
