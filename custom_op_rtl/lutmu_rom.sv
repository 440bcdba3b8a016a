// A ROM in LUTs, read without a clock.
module lutmu_rom #(
  parameter int ROWS = 2,
  parameter int WIDTH = 1,
  parameter logic [ROWS-1:0][WIDTH-1:0] CONTENTS = '0
) (
  input  logic [lutmu_pkg::bits_for(ROWS)-1:0] address,
  output logic [WIDTH-1:0] data
);
  // Yosys reads one assignment to the whole memory many times faster than one for each row.
  typedef logic [WIDTH-1:0] rows_t[ROWS];
  function automatic rows_t unpacked();
    for (int row = 0; row < ROWS; row++) unpacked[row] = CONTENTS[row];
  endfunction

  (* rom_style = "distributed" *) logic [WIDTH-1:0] memory[ROWS];
  initial memory = unpacked();
  assign data = memory[address];
endmodule
