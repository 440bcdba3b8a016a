"""A FINN graph run on batches, and how its channels flow."""
