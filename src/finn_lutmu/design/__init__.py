"""Records alone: a layer's form, and its cost."""
