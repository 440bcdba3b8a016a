"""Decides which layers of a graph become LUT-MUs, and fits them on sample data."""
