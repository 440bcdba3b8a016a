"""A FINN graph as a torch module, with the autograd functions that train it."""
