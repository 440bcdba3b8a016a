"""Hand-written SystemVerilog for the RTL back end, and its test bench."""
