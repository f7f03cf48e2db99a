"""The one-page overview of a fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from dppjax.dpp import Spectral
from dppjax.posterior import convergence, summary
from dppjax.posterior.plots import chains, densities, partitions, repulsion, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dppjax.posterior.clusters import Loss
    from dppjax.posterior.fit import Fit


def overview(fit: Fit, *, loss: Loss = "binder") -> Figure:
    """Six panels: the density, K, the clusters and their uncertainty, a detail of the model, and a trace."""
    import matplotlib.pyplot as plt

    fit.partition(loss)  # a wrong loss must fail before there is a figure to leave behind
    density, clusters = partial(densities.density, loss=loss), partial(partitions.clusters, loss=loss)
    detail: Callable[..., object]
    if densities.used_covariates(fit).any():
        detail = densities.conditional
    elif fit.data.d > 1:
        detail = partial(density, column=1)
    elif isinstance(fit.model.locations, Spectral):
        detail = repulsion.pair_correlation
    else:
        detail = partial(chains.trace, quantity="log_likelihood")
    coclustering = partial(partitions.coclustering, loss=loss)
    panels: list[Callable[..., object]]
    panels = [density, chains.components, clusters, coclustering, detail, chains.trace]

    figure, grid = plt.subplots(3, 2, figsize=(11, 11), layout="constrained", width_ratios=(1.25, 1))
    for panel, ax in zip(panels, grid.flat, strict=True):
        panel(fit, ax=ax)
    flags = list(summary.cautions(fit._run, converged=not convergence.find_problems(fit._run.draws)))
    title = style.plain(summary.title(fit._run)) + ("\n" + ", ".join(flags) if flags else "")
    figure.suptitle(title, color="#b3261e" if flags else style.INK, fontweight="bold", wrap=True)
    return figure
