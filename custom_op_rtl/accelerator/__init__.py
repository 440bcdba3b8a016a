"""The modules and templates of a whole design, beyond those of the units."""
