// A ROM that fits one block RAM. A row is out one cycle after it is asked for.
module lutmu_block_rom #(
  parameter int PORTS = 1,
  parameter int ADDRESS_BITS = 1,
  parameter int WIDTH = 1,
  parameter logic [2**ADDRESS_BITS-1:0][WIDTH-1:0] CONTENTS = '0
) (
  input  logic clk,
  input  logic read,
  input  logic [PORTS-1:0][ADDRESS_BITS-1:0] addresses,
  output logic [PORTS-1:0][WIDTH-1:0] data
);
  if (PORTS > 2) $error("lutmu_block_rom: a block RAM has at most two ports");

  // Yosys reads one assignment to the whole memory many times faster than one for each row.
  typedef logic [WIDTH-1:0] rows_t[2 ** ADDRESS_BITS];
  function automatic rows_t unpacked();
    for (int row = 0; row < 2 ** ADDRESS_BITS; row++) unpacked[row] = CONTENTS[row];
  endfunction

  (* rom_style = "block" *) logic [WIDTH-1:0] memory[2**ADDRESS_BITS];
  initial memory = unpacked();
  for (genvar port = 0; port < PORTS; port++) begin : ports
    logic [WIDTH-1:0] word;
    always_ff @(posedge clk) if (read) word <= memory[addresses[port]];
    assign data[port] = word;
  end
endmodule
