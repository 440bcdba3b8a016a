// Wires FINN's weight streamer, RTL matrix unit and thresholding as its stitching would, for
// 4-bit unsigned inputs and outputs and 4-bit narrow weights.
module finn_mvau #(
  parameter int SIMD = 2,
  parameter int PE = 2,
  parameter int STEPS = 1,
  parameter int PASSES = 1,
  parameter int SUM_BITS = 16,
  parameter bit IN_LOGIC = 0,
  parameter PREFIX = ""
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [4*SIMD-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [4*PE-1:0] out_data
);
  logic weights_valid, weights_ready, sums_valid, sums_ready;
  logic [4*PE*SIMD-1:0] weights;
  logic [(PE*SUM_BITS+7)/8*8-1:0] sums;

  memstream #(
    .SETS(1), .DEPTH(STEPS * PASSES), .WIDTH(4 * PE * SIMD), .INIT_FILE({PREFIX, "weights.dat"})
  ) memory (
    .clk, .rst, .ordy(weights_ready), .ovld(weights_valid), .odat(weights),
    .config_ce('0), .config_we('0), .config_address('0), .config_d0('0), .config_rack(),
    .config_q0(), .sidx('0), .svld('0), .srdy()
  );

  mvu_vvu_axi #(
    .IS_MVU(1), .VERSION(2), .MW(SIMD * STEPS), .MH(PE * PASSES), .PE(PE), .SIMD(SIMD),
    .ACTIVATION_WIDTH(4), .WEIGHT_WIDTH(4), .ACCU_WIDTH(SUM_BITS), .NARROW_WEIGHTS(1),
    .FORCE_BEHAVIORAL(IN_LOGIC)
  ) matrix (
    .ap_clk(clk), .ap_clk2x(1'b0), .ap_rst_n(!rst),
    .s_axis_weights_tdata(weights), .s_axis_weights_tvalid(weights_valid),
    .s_axis_weights_tready(weights_ready),
    .s_axis_input_tdata(in_data), .s_axis_input_tvalid(in_valid), .s_axis_input_tready(in_ready),
    .m_axis_output_tdata(sums), .m_axis_output_tvalid(sums_valid), .m_axis_output_tready(sums_ready)
  );

  thresholding #(
    .K(SUM_BITS), .N(15), .C(PE * PASSES), .PE(PE), .THRESHOLDS_PATH(PREFIX), .USE_CONFIG(0)
  ) activation (
    .clk, .rst, .ivld(sums_valid), .irdy(sums_ready), .idat(sums[PE*SUM_BITS-1:0]), .iset('0),
    .ovld(out_valid), .ordy(out_ready), .odat(out_data),
    .cfg_en('0), .cfg_we('0), .cfg_a('0), .cfg_d('0), .cfg_rack(), .cfg_q()
  );
endmodule
