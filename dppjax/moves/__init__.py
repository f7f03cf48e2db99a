"""The moves that serve every kind of part, one a file, and the sweep that composes them."""
