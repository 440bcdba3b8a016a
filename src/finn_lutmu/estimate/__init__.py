"""What layers and whole designs cost, and the folding with which they cost least."""
