// The end of a pipeline that never halts. Its front claims a place in this queue for each result
// that it starts, and waits while there is none. So no stall signal has to reach every stage.
module lutmu_output #(
  parameter int WIDTH = 1,
  parameter int PLACES = 1  // results on their way or waiting. Too few cost rate, but no result
) (
  input  logic clk,
  input  logic rst,
  output logic has_room,
  input  logic claim,
  input  logic in_valid,
  input  logic [WIDTH-1:0] in_data,
  output logic out_valid,
  input  logic out_ready,
  output logic [WIDTH-1:0] out_data
);
  localparam int BITS = $clog2(PLACES + 1);

  logic [BITS:0] spare;  // one less than the free places, so its top bit says "none"
  wire freed = out_valid && out_ready;
  assign has_room = !spare[BITS];
  always_ff @(posedge clk) begin
    if (rst) spare <= (BITS + 1)'(PLACES - 1);
    else if (claim != freed) spare <= spare + {{BITS{claim}}, 1'b1};
  end

  // With a word to spare, a queue in memory is never full when a claimed result arrives.
  logic unused_ready;
  lutmu_fifo #(.WIDTH(WIDTH), .DEPTH(PLACES > 2 ? PLACES + 1 : PLACES)) queue (
    .clk, .rst, .in_valid, .in_ready(unused_ready), .in_data, .out_valid, .out_ready, .out_data
  );
endmodule
