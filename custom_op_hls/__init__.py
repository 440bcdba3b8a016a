"""Hand-written C++ for the HLS back end, and the templates of the generated files."""
