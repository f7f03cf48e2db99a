"""Summaries, comparisons, plots and exports, as functions of answers. They know nothing of `Fit`."""
