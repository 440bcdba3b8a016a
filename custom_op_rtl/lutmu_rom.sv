// The table of PORTS lanes, each of which reads its own rows through its own port.
module lutmu_rom #(
  parameter int PORTS = 1,
  parameter int TILES = 1,
  parameter int DEPTH = 1,
  parameter int WIDTH = 1,
  parameter bit BLOCK_RAM = 0,
  parameter FILE = "",
  localparam int TILE_BITS = TILES > 1 ? $clog2(TILES) : 1
) (
  input  logic clk,
  input  logic advance,
  input  logic [TILE_BITS-1:0] tile,
  input  logic [PORTS-1:0][DEPTH-1:0] codes,
  output logic [PORTS-1:0][WIDTH-1:0] rows
);
  localparam int ROWS = TILES * PORTS * 2 ** DEPTH;
  localparam int ADDRESS_BITS = $clog2(ROWS);

  logic [ADDRESS_BITS-1:0] addresses[PORTS];
  for (genvar port = 0; port < PORTS; port++) begin : ports
    if (PORTS == 1) begin : alone
      assign addresses[port] = ADDRESS_BITS'({tile, codes[port]});
    end else begin : shared
      assign addresses[port] = ADDRESS_BITS'({tile, 1'(port), codes[port]});
    end
  end

  // Not every tool takes an attribute's value from a parameter.
  if (BLOCK_RAM) begin : in_blocks
    (* rom_style = "block" *) logic [WIDTH-1:0] memory[ROWS];
    initial $readmemh(FILE, memory);
    for (genvar port = 0; port < PORTS; port++) begin : ports
      always_ff @(posedge clk) if (advance) rows[port] <= memory[addresses[port]];
    end
  end else begin : in_luts
    (* rom_style = "distributed" *) logic [WIDTH-1:0] memory[ROWS];
    initial $readmemh(FILE, memory);
    for (genvar port = 0; port < PORTS; port++) begin : ports
      always_ff @(posedge clk) if (advance) rows[port] <= memory[addresses[port]];
    end
  end
endmodule
