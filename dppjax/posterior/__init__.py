"""Answers from a run: densities, clusters, scores, diagnostics, plots and saved fits."""

from dppjax.posterior.comparison import compare
from dppjax.posterior.fit import Fit

__all__ = ["Fit", "compare"]
