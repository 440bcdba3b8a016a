"""Trees, tables and their fitting. Arrays in, arrays out: no ONNX, FINN or torch."""
