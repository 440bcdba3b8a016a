"""The whole design in RTL: stages for a dataflow graph, their FIFOs, and the files."""
