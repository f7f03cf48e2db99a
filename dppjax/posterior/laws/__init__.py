"""What each family answers on the host: densities, draws, quantiles, moments, margins and overlaps."""
