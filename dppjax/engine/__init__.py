"""Running chains: starting points, warm-up, chunks and devices."""
