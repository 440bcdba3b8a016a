// A Yosys techmap rule: 256 rows of a ROM as LUT6s joined by the slice's own multiplexers.
// Left to general logic mapping, a table takes about a third more LUTs, and far longer.
module \$__LUT_ROM_ (input [7:0] PORT_R_ADDR, output PORT_R_RD_DATA);
  parameter [255:0] INIT = 0;

  // Rows past the end of the ROM are undefined.
  localparam QUARTERS = INIT[64] === 1'bx ? 1 : INIT[128] === 1'bx ? 2 : INIT[192] === 1'bx ? 3 : 4;

  wire [7:0] a = PORT_R_ADDR;
  wire [3:0] quarter;
  wire [1:0] half;
  genvar i;
  generate
    if ((|INIT) !== 1'b1) begin
      assign PORT_R_RD_DATA = 1'b0;
    end else begin
      for (i = 0; i < QUARTERS; i = i + 1) begin : quarters
        LUT6 #(.INIT(INIT[64*i+:64])) rows (
          .I0(a[0]), .I1(a[1]), .I2(a[2]), .I3(a[3]), .I4(a[4]), .I5(a[5]), .O(quarter[i])
        );
      end
      for (i = 0; 2 * i < QUARTERS; i = i + 1) begin : halves
        if (2 * i + 1 == QUARTERS) assign half[i] = quarter[2*i];
        else MUXF7 pair (.I0(quarter[2*i]), .I1(quarter[2*i+1]), .S(a[6]), .O(half[i]));
      end
      if (QUARTERS <= 2) assign PORT_R_RD_DATA = half[0];
      else MUXF8 whole (.I0(half[0]), .I1(half[1]), .S(a[7]), .O(PORT_R_RD_DATA));
    end
  endgenerate
endmodule
