"""The search for per-layer settings under a budget."""
