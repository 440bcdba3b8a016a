// A table that PORTS lanes share, each reading its own rows through its own port. A row is out
// after one cycle from LUTs, and after two from block RAM, whose own read takes most of a cycle.
module lutmu_rom #(
  parameter int PORTS = 1,
  parameter int ROWS = 2,
  parameter int WIDTH = 1,
  parameter bit BLOCK_RAM = 0,
  parameter FILE = "",  // a line for each row, in hex
  localparam int ADDRESS_BITS = ROWS > 1 ? $clog2(ROWS) : 1
) (
  input  logic clk,
  input  logic [PORTS-1:0][ADDRESS_BITS-1:0] addresses,
  output logic [PORTS-1:0][WIDTH-1:0] rows
);
  if (PORTS > 2) $error("lutmu_rom: a memory has at most two ports");

  // Yosys's front end wants the type string, which Vivado's synthesis guide does not support.
`ifdef __slang__
  localparam string NAME = string'(FILE);
`else
  localparam NAME = FILE;
`endif

  // Not every tool takes an attribute's value from a parameter.
  if (BLOCK_RAM) begin : in_blocks
    (* rom_style = "block" *) logic [WIDTH-1:0] memory[ROWS];
    initial $readmemh(NAME, memory);
    for (genvar port = 0; port < PORTS; port++) begin : ports
      logic [WIDTH-1:0] row;
      always_ff @(posedge clk) row <= memory[addresses[port]];
      always_ff @(posedge clk) rows[port] <= row;
    end
  end else begin : in_luts
    (* rom_style = "distributed" *) logic [WIDTH-1:0] memory[ROWS];
    initial $readmemh(NAME, memory);
    for (genvar port = 0; port < PORTS; port++) begin : ports
      always_ff @(posedge clk) rows[port] <= memory[addresses[port]];
    end
  end
endmodule
