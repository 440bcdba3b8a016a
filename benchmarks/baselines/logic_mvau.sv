// An exact matrix unit in as few LUTs as we could write it, as a rival for the LUT-MU, whose
// adders and thresholds it shares. Its input must be replayed for each pass, which is not counted.
//
// 1-bit: the sum is the number of inputs that equal their weight.
// 4-bit: weights are signed, and each product has 120 added, which keeps it positive.
module logic_mvau #(
  parameter int BITS = 1,
  parameter int SIMD = 1,
  parameter int PE = 1,
  parameter int STEPS = 1,
  parameter int PASSES = 1,
  parameter int SUM_BITS = 1,
  parameter logic [PE-1:0][SIMD-1:0][STEPS*PASSES-1:0][BITS-1:0] WEIGHTS = '0,
  parameter THRESHOLDS = 0,
  parameter int OUTPUT_PLACES = 1
) (
  input  logic clk,
  input  logic rst,
  input  logic in_valid,
  output logic in_ready,
  input  logic [SIMD-1:0][BITS-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [PE-1:0][BITS-1:0] out_data
);
  // A column's terms come in two planes, of which the second counts 2**SHIFT times.
  localparam int TRIPLES = (SIMD + 2) / 3;
  localparam int TERMS = BITS == 1 ? (TRIPLES + 5) / 6 : SIMD;
  localparam int TERM_BITS = BITS == 1 ? 3 : 6;
  localparam int SHIFT = BITS == 1 ? 1 : 2;
  localparam int PLANE_BITS = TERM_BITS + $clog2(TERMS);

  // Truth tables, so that each bit of a term is one LUT of six inputs.
  function automatic logic [63:0][5:0] truth_table(bit product);
    for (int i = 0; i < 64; i++) begin
      truth_table[i] = 6'(product ? (((i >> 2) ^ 8) - 8) * (i & 3) + 24 : $countones(i));
    end
  endfunction
  localparam logic [63:0][5:0] ONES = truth_table(0), PRODUCT = truth_table(1);

  logic added, summed, finished;
  logic [$clog2(STEPS*PASSES)-1:0] tile;
  logic last_step, has_room;
  wire stepping = in_valid && in_ready;
  assign in_ready = has_room || !last_step;
  lutmu_counter #(STEPS) steps (.clk, .rst, .enable(stepping), .last(last_step));
  lutmu_counter #(STEPS * PASSES) tiles (.clk, .rst, .enable(stepping), .value(tile));
  lutmu_delay #(1, 2 + $clog2(TERMS)) delay (.clk, .rst, .in(stepping), .out(added));

  logic [SIMD-1:0][BITS-1:0] held;
  always_ff @(posedge clk) held <= in_data;

  logic [PLANE_BITS+SHIFT:0] parts[PE][1];
  for (genvar pe = 0; pe < PE; pe++) begin : columns
    logic [SIMD-1:0][BITS-1:0] weights;
    for (genvar i = 0; i < SIMD; i++) begin : roms
      localparam logic [STEPS*PASSES-1:0][BITS-1:0] ROM = WEIGHTS[pe][i];
      assign weights[i] = ROM[tile];
    end

    logic [TERM_BITS-1:0] terms[2][TERMS];
    if (BITS == 1) begin : popcount
      wire [18*TERMS-1:0] agree = {weights ~^ in_data};
      logic [1:0][6*TERMS-1:0] planes;
      for (genvar i = 0; i < 6 * TERMS; i++) begin : triples
        wire [2:0] three = agree[3*i+:3];
        always_ff @(posedge clk) {planes[1][i], planes[0][i]} <= ONES[three][1:0];
      end
      for (genvar i = 0; i < 2 * TERMS; i++) begin : sixes
        always_ff @(posedge clk) terms[i%2][i/2] <= ONES[planes[i%2][i/2*6+:6]][2:0];
      end
    end else begin : multiply
      logic [SIMD-1:0][BITS-1:0] read;
      always_ff @(posedge clk) read <= weights;
      for (genvar i = 0; i < 2 * TERMS; i++) begin : halves
        always_ff @(posedge clk) terms[i%2][i/2] <= PRODUCT[{read[i/2], held[i/2][i%2*2+:2]}];
      end
    end

    logic [PLANE_BITS-1:0] low, high;
    lutmu_adder_tree #(TERMS, TERM_BITS, PLANE_BITS) lows (.clk, .operands(terms[0]), .sum(low));
    lutmu_adder_tree #(TERMS, TERM_BITS, PLANE_BITS) highs (.clk, .operands(terms[1]), .sum(high));
    always_ff @(posedge clk) parts[pe][0] <= {high, SHIFT'(0)} + low;
  end

  logic joined;
  logic [SUM_BITS-1:0] sums[PE];
  lutmu_delay join_delay (.clk, .rst, .in(added), .out(joined));
  lutmu_accumulator #(PE, 1, STEPS, PLANE_BITS + SHIFT + 1, SUM_BITS) accumulator (
    .clk, .rst, .in_valid(joined), .operands(parts), .out_valid(summed), .sums
  );

  logic [BITS-1:0][SUM_BITS-1:0] repeated[PE];
  logic [BITS-1:0] reached[PE];
  logic [PE-1:0][BITS-1:0] results;
  for (genvar pe = 0; pe < PE; pe++) begin : outputs
    assign repeated[pe] = {BITS{sums[pe]}};
    assign results[pe] = reached[pe];
  end
  lutmu_search #(PE, BITS, SUM_BITS, PASSES, THRESHOLDS) thresholds (
    .clk, .rst, .in_valid(summed), .values(repeated), .out_valid(finished), .leaves(reached)
  );
  lutmu_output #(PE * BITS, OUTPUT_PLACES) queue (
    .clk, .rst, .has_room, .claim(stepping && last_step), .in_valid(finished), .in_data(results),
    .out_valid, .out_ready, .out_data
  );
endmodule
