// LUT-MU: allocator, encoders, table ROMs, adder trees and thresholds in one pipeline.
// Each vector takes E passes over the outputs, of S steps over the codebooks.
// In every list of constants, the first element is the lowest.
module lutmu #(
  // The folding.
  parameter int S = 1,  // steps in a pass
  parameter int E = 1,  // passes for a vector, each of which gives one output word
  parameter int LANES = 1,  // codebooks looked up in a step
  parameter int COLUMNS = 1,  // outputs summed in a pass

  // The input stream.
  parameter int INPUT_WORDS = 1,  // in a vector
  parameter int WORD_INPUTS = 1,  // elements in a word
  parameter int INPUT_BITS = 1,  // of an element
  parameter bit SIGNED_INPUT = 0,

  // The trees.
  parameter int TREE_DEPTH = 1,
  parameter int TAP_PERIOD = 1,  // steps after which the lanes read the same places in a word again
  parameter int TREE_PERIOD = 1,  // steps after which they meet the same split values again
  parameter bit ONE_BOUND_A_LEVEL = 0,  // all nodes of a level have the same split value
  parameter TAPS = 0,  // the element of the word that is read: 16 bits by lane, level and step
  parameter BOUNDS = 0,  // the split values, as lutmu_search wants them

  // The tables.
  parameter int TABLE_BITS = 2,  // of an entry
  parameter int ROM_PORTS = 1,  // lanes that share a ROM
  parameter bit BLOCK_RAM = 0,  // or else LUTs
  parameter ROM_FILES = "",  // the names of the ROMs' files, all of one length, the last first
  parameter int SUM_BITS = 2,
  parameter logic [COLUMNS-1:0][SUM_BITS-1:0] STARTS = '0,  // what each accumulator starts from

  // The output stream. lutmu_finish explains all but the last.
  parameter int OUTPUT_BITS = 2,
  parameter int SEARCH_LEVELS = 0,
  parameter int CODE_BITS = 1,
  parameter int OUTPUT_BIAS = 0,
  parameter int OUTPUT_SHIFT = 0,
  parameter OFFSETS = 0,
  parameter THRESHOLDS = 0,
  parameter int OUTPUT_PLACES = 1  // see lutmu_output
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [WORD_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [COLUMNS-1:0][OUTPUT_BITS-1:0] out_data
);
  localparam int TILES = S * E;
  localparam int ROMS = (LANES + ROM_PORTS - 1) / ROM_PORTS;
  localparam int NAME_BITS = $bits(ROM_FILES) / ROMS;

  if (S < 1 || E < 1 || LANES < 1 || COLUMNS < 1) $error("lutmu: the folding must be 1 or more");
  if (TREE_DEPTH < 1 || TREE_DEPTH > 6) $error("lutmu: TREE_DEPTH must be 1 to 6");
  if (SUM_BITS < TABLE_BITS) $error("lutmu: SUM_BITS must be at least TABLE_BITS");
  if (ROM_PORTS > 1 && !BLOCK_RAM) $error("lutmu: only block RAM has a second port");
  if ($bits(ROM_FILES) % (8 * ROMS) != 0) $error("lutmu: ROM_FILES must name one file for each ROM");

  logic has_room, claim, encoded, fresh;
  logic [TREE_DEPTH-1:0] leaves[LANES];
  lutmu_codes #(
    .S(S), .E(E), .LANES(LANES), .TREE_DEPTH(TREE_DEPTH), .INPUT_WORDS(INPUT_WORDS),
    .WORD_INPUTS(WORD_INPUTS), .INPUT_BITS(INPUT_BITS), .SIGNED_INPUT(SIGNED_INPUT),
    .TAP_PERIOD(TAP_PERIOD), .TREE_PERIOD(TREE_PERIOD), .ONE_BOUND_A_LEVEL(ONE_BOUND_A_LEVEL),
    .TAPS(TAPS), .BOUNDS(BOUNDS)
  ) front (
    .clk, .rst, .in_valid, .in_ready, .in_data, .has_room, .claim, .encoded, .fresh, .leaves
  );

  // The codes of the first pass go round a ring of S registers, for the later passes.
  localparam int RING = E > 1 ? S : 1;
  logic [TREE_DEPTH-1:0] codes[LANES];
  for (genvar lane = 0; lane < LANES; lane++) begin : replay
    logic [RING-1:0][TREE_DEPTH-1:0] ring;
    wire [TREE_DEPTH-1:0] code = E == 1 || fresh ? leaves[lane] : ring[RING-1];
    always_ff @(posedge clk) if (E == 1 || encoded) ring <= (RING * TREE_DEPTH)'({ring, code});
    assign codes[lane] = ring[0];
  end

  // Tables. A tile is the part of a table for one step of one pass.
  logic addressed, looked_up, unused_last;
  logic [(TILES > 1 ? $clog2(TILES) : 1)-1:0] tile;
  lutmu_delay code_delay (.clk, .rst, .in(encoded), .out(addressed));
  lutmu_delay #(1, BLOCK_RAM ? 2 : 1) rom_delay (.clk, .rst, .in(addressed), .out(looked_up));
  lutmu_counter #(TILES) tiles (.clk, .rst, .enable(addressed), .value(tile), .last(unused_last));

  logic [TABLE_BITS-1:0] entries[COLUMNS][LANES];
  for (genvar index = 0; index < ROMS; index++) begin : roms
    localparam int FIRST = index * ROM_PORTS;
    localparam int PORTS = LANES - FIRST < ROM_PORTS ? LANES - FIRST : ROM_PORTS;
    localparam int ROWS = TILES * PORTS * 2 ** TREE_DEPTH;
    logic [PORTS-1:0][$clog2(ROWS)-1:0] addresses;
    logic [PORTS-1:0][COLUMNS-1:0][TABLE_BITS-1:0] rows;
    lutmu_rom #(
      .PORTS(PORTS), .ROWS(ROWS), .WIDTH(COLUMNS * TABLE_BITS), .BLOCK_RAM(BLOCK_RAM),
      .FILE(ROM_FILES[index*NAME_BITS+:NAME_BITS])
    ) rom (.clk, .addresses, .rows);
    for (genvar port = 0; port < PORTS; port++) begin : ports
      if (PORTS == 1) assign addresses[port] = ($clog2(ROWS))'({tile, codes[FIRST]});
      else assign addresses[port] = ($clog2(ROWS))'({tile, 1'(port), codes[FIRST+port]});
      for (genvar column = 0; column < COLUMNS; column++) begin : columns
        assign entries[column][FIRST+port] = rows[port][column];
      end
    end
  end

  logic summed, finished;
  logic [SUM_BITS-1:0] sums[COLUMNS];
  logic [COLUMNS-1:0][OUTPUT_BITS-1:0] results;
  lutmu_accumulator #(COLUMNS, LANES, S, TABLE_BITS, SUM_BITS, STARTS) accumulator (
    .clk, .rst, .in_valid(looked_up), .operands(entries), .out_valid(summed), .sums
  );
  lutmu_finish #(
    .COLUMNS(COLUMNS), .PASSES(E), .SUM_BITS(SUM_BITS), .OUTPUT_BITS(OUTPUT_BITS),
    .SEARCH_LEVELS(SEARCH_LEVELS), .CODE_BITS(CODE_BITS), .OUTPUT_BIAS(OUTPUT_BIAS),
    .OUTPUT_SHIFT(OUTPUT_SHIFT), .OFFSETS(OFFSETS), .THRESHOLDS(THRESHOLDS)
  ) finish (.clk, .rst, .in_valid(summed), .sums, .out_valid(finished), .results);
  lutmu_output #(COLUMNS * OUTPUT_BITS, OUTPUT_PLACES) queue (
    .clk, .rst, .has_room, .claim, .in_valid(finished), .in_data(results),
    .out_valid, .out_ready, .out_data
  );
endmodule
