// LUT-MU: allocator, encoders, table ROMs, adder trees and thresholds in one pipeline.
// Each vector takes E passes over the outputs, of S steps over the codebooks.
module lutmu #(
  parameter int S = 1,
  parameter int E = 1,
  parameter int LANES = 1,
  parameter int COLUMNS = 1,
  parameter int DEPTH = 1,

  parameter int BEATS = 1,
  parameter int BEAT_INPUTS = 1,
  parameter int INPUT_BITS = 1,
  parameter bit SIGNED_INPUT = 0,
  parameter int TAP_STEPS = 1,
  parameter int TREE_STEPS = 1,

  parameter int TABLE_BITS = 2,
  parameter int PORTS = 1,
  parameter bit BLOCK_RAM = 0,
  parameter ROM_PREFIX = "",  // ROM n is read from the file <ROM_PREFIX>n.dat
  parameter int SUM_BITS = 2,

  parameter int LEVELS = 0,  // of the search through the thresholds; 0 without an activation
  parameter int OUTPUT_DEPTH = 1,  // columns that together give one code of the next unit
  parameter int OUTPUT_BITS = 2,
  parameter int OUTPUT_BIAS = 0,
  parameter int OUTPUT_SHIFT = 0,

  // Contents, with the first element lowest. See lutmu_codes and lutmu_search for their order.
  parameter TAPS = 0,
  parameter logic [COLUMNS-1:0][SUM_BITS-1:0] STARTS = '0,
  parameter OFFSETS = 0,  // by column and pass
  parameter BOUNDS = 0,
  parameter THRESHOLDS = 0
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [BEAT_INPUTS-1:0][INPUT_BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [COLUMNS-1:0][OUTPUT_BITS-1:0] out_data
);
  localparam int TILES = S * E;
  localparam int TILE_BITS = TILES > 1 ? $clog2(TILES) : 1;
  localparam int PASS_BITS = E > 1 ? $clog2(E) : 1;

  // Each kind of output leaves some parameters unread.
  wire unused = &{1'(OFFSETS), 1'(THRESHOLDS), 1'(OUTPUT_DEPTH + OUTPUT_BIAS + OUTPUT_SHIFT)};

  logic advance, encoded, fresh;  // all stages advance together
  logic [DEPTH-1:0] leaves[LANES];
  lutmu_codes #(
    S, E, LANES, DEPTH, BEATS, BEAT_INPUTS, INPUT_BITS, SIGNED_INPUT, TAP_STEPS, TREE_STEPS, TAPS,
    BOUNDS
  ) front (
    .clk, .rst, .advance, .in_valid, .in_ready, .in_data, .encoded, .fresh, .leaves
  );

  // The codes of the first pass go round a ring of S registers, for the later passes.
  localparam int RING = E > 1 ? S : 1;
  logic [LANES-1:0][DEPTH-1:0] codes;
  for (genvar lane = 0; lane < LANES; lane++) begin : replay
    logic [RING-1:0][DEPTH-1:0] ring;
    wire [DEPTH-1:0] code = E == 1 || fresh ? leaves[lane] : ring[RING-1];
    always_ff @(posedge clk) if (advance && encoded) ring <= (RING * DEPTH)'({ring, code});
    assign codes[lane] = ring[0];
  end

  // Tables.
  logic addressed, looked_up;
  logic [TILE_BITS-1:0] tile;
  lutmu_delay code_delay (.clk, .rst, .advance, .in(encoded), .out(addressed));
  lutmu_delay rom_delay (.clk, .rst, .advance, .in(addressed), .out(looked_up));
  lutmu_counter #(TILES) tile_counter (.clk, .rst, .enable(advance && addressed), .value(tile));

  logic [TABLE_BITS-1:0] entries[COLUMNS][LANES];
  for (genvar first = 0; first < LANES; first += PORTS) begin : roms
    localparam int USED = LANES - first < PORTS ? LANES - first : PORTS;
    logic [USED-1:0][COLUMNS-1:0][TABLE_BITS-1:0] rows;
    lutmu_rom #(
      .PORTS(USED), .TILES(TILES), .DEPTH(DEPTH), .WIDTH(COLUMNS * TABLE_BITS),
      .BLOCK_RAM(BLOCK_RAM), .FILE($sformatf("%s%0d.dat", ROM_PREFIX, first / PORTS))
    ) rom (
      .clk, .advance, .tile, .codes(codes[first+:USED]), .rows
    );
    for (genvar port = 0; port < USED; port++) begin : ports
      for (genvar column = 0; column < COLUMNS; column++) begin : columns
        assign entries[column][first+port] = rows[port][column];
      end
    end
  end

  logic summed;
  logic [SUM_BITS-1:0] sums[COLUMNS];
  lutmu_accumulator #(COLUMNS, LANES, S, TABLE_BITS, SUM_BITS, STARTS) accumulator (
    .clk, .rst, .advance, .in_valid(looked_up), .operands(entries), .out_valid(summed), .sums
  );

  // Thresholds or, without an activation, a shift and an offset.
  logic finished;
  logic [COLUMNS-1:0][OUTPUT_BITS-1:0] results;
  if (LEVELS > 0) begin : activate
    // A search takes one sum at all its levels, or else the sum of another column at each.
    localparam int WAYS = COLUMNS / OUTPUT_DEPTH;
    logic [LEVELS-1:0][SUM_BITS-1:0] values[WAYS];
    logic [LEVELS-1:0] reached[WAYS];
    lutmu_search #(WAYS, LEVELS, SUM_BITS, E, THRESHOLDS) thresholds (
      .clk, .rst, .advance, .in_valid(summed), .values, .out_valid(finished), .leaves(reached)
    );
    for (genvar column = 0; column < COLUMNS; column++) begin : columns
      if (OUTPUT_DEPTH == 1) begin : count
        assign values[column] = {LEVELS{sums[column]}};
        assign results[column] = OUTPUT_BITS'(reached[column]) + OUTPUT_BITS'(OUTPUT_BIAS);
      end else begin : code_bit
        localparam int WAY = column / OUTPUT_DEPTH, LEVEL = column % OUTPUT_DEPTH;
        assign values[WAY][LEVEL] = sums[column];
        assign results[column] = reached[WAY][LEVELS-1-LEVEL];
      end
    end
  end else begin : rescale
    logic [PASS_BITS-1:0] pass;
    lutmu_counter #(E) pass_counter (.clk, .rst, .enable(advance && summed), .value(pass));
    assign finished = summed;
    for (genvar column = 0; column < COLUMNS; column++) begin : columns
      localparam logic [E-1:0][OUTPUT_BITS-1:0] ROM = OFFSETS[column*E*OUTPUT_BITS+:E*OUTPUT_BITS];
      assign results[column] = (OUTPUT_BITS'(sums[column]) << OUTPUT_SHIFT) + ROM[pass];
    end
  end

  lutmu_output #(COLUMNS * OUTPUT_BITS, S == 1) output_register (
    .clk, .rst, .advance, .in_valid(finished), .in_data(results), .out_valid, .out_ready, .out_data
  );
endmodule
