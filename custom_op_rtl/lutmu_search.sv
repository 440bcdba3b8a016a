// Walks WAYS binary trees side by side, a level each cycle, with one comparator for each level.
// It serves as the encoder, and as a binary search through sorted thresholds.
module lutmu_search #(
  parameter int WAYS = 1,
  parameter int DEPTH = 1,
  parameter int BITS = 1,
  parameter int SETS = 1,  // successive inputs meet successive sets of trees
  // The least value that goes right, by way, level, set and node. It has a bit more, for "never".
  parameter logic [WAYS-1:0][(2**DEPTH-1)*SETS-1:0][BITS:0] BOUNDS = '0
) (
  input  logic clk,
  input  logic rst,
  input  logic advance,
  input  logic in_valid,
  input  logic [DEPTH-1:0][BITS-1:0] values[WAYS],
  output logic out_valid,
  output logic [DEPTH-1:0] leaves[WAYS]
);
  localparam int SET_BITS = SETS > 1 ? $clog2(SETS) : 1;

  logic [SET_BITS-1:0] sets[DEPTH];
  lutmu_counter #(SETS) set_counter (.clk, .rst, .enable(advance && in_valid), .value(sets[0]));
  for (genvar level = 1; level < DEPTH; level++) begin : later
    lutmu_delay #(SET_BITS) set_delay (.clk, .rst, .advance, .in(sets[level-1]), .out(sets[level]));
  end
  lutmu_delay #(1, DEPTH) valid_delay (.clk, .rst, .advance, .in(in_valid), .out(out_valid));

  for (genvar way = 0; way < WAYS; way++) begin : ways
    for (genvar level = 0; level < DEPTH; level++) begin : levels
      localparam int NODES = SETS << level;
      localparam logic [NODES-1:0][BITS:0] ROM = BOUNDS[way][NODES-SETS+:NODES];

      logic [BITS-1:0] value;
      lutmu_delay #(BITS, level) turn (.clk, .rst, .advance, .in(values[way][level]), .out(value));

      logic right;
      logic [BITS:0] bound;
      logic [level:0] longer, path;
      if (level == 0) begin : root
        assign bound = ROM[sets[0]];
        assign longer = right;
      end else begin : branch
        assign bound = ROM[($clog2(NODES))'({sets[level], levels[level-1].path})];
        assign longer = {levels[level-1].path, right};
      end

      if (NODES > 2 && BITS > 5) begin : on_carry_chain
        // As a subtraction, each bit of a small ROM shares the LUT that feeds the carry chain.
        assign right = !1'(({1'b0, value} - bound) >> BITS);
      end else begin : in_logic
        assign right = {1'b0, value} >= bound;
      end
      lutmu_delay #(level + 1) step (.clk, .rst, .advance, .in(longer), .out(path));
    end
    assign leaves[way] = levels[DEPTH-1].path;
  end
endmodule
