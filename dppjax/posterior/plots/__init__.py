"""Plots of a fit. Each draws on the axes `ax`, or on new ones, and returns them.

Matplotlib is imported only when something is drawn, and none of its global settings is changed.
"""

from dppjax.posterior.plots.chains import components, trace
from dppjax.posterior.plots.densities import conditional, density, pairs
from dppjax.posterior.plots.page import overview
from dppjax.posterior.plots.partitions import clusters, coclustering
from dppjax.posterior.plots.repulsion import pair_correlation, spectrum
from dppjax.posterior.plots.rivals import comparison

__all__ = [
    "clusters",
    "coclustering",
    "comparison",
    "components",
    "conditional",
    "density",
    "overview",
    "pair_correlation",
    "pairs",
    "spectrum",
    "trace",
]
