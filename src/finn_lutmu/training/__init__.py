"""The PyTorch twin of a FINN graph, and the loop that trains it."""
