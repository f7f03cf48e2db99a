"""The mixture model: its parts, their priors, and defaults chosen from the data."""
