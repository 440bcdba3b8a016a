"""One LUT-MU: what it computes, and its shape, folding, cost and sources."""
