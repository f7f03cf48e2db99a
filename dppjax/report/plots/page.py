"""The one-page overview of a fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from dppjax.model.model import covariates_of, repulsion_of
from dppjax.posterior.answers import Answers
from dppjax.posterior.clustering.search import Loss
from dppjax.report import summary
from dppjax.report.plots import (
    chains,
    checking,
    curves,
    heatmap,
    partitions,
    profiles,
    repulsion,
    style,
    tree,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(answers: Answers, *, loss: Loss | None = None) -> Figure:
    """Six panels: the density, K, the rows by group, the tree of joins, a detail of the model, and a trace.

    Latent classes show their shares, co-clustering and a predictive check in place of what needs numbers.

    Args:
        loss: To show the clusters of `partition(loss)` instead, and their co-clustering in place of the tree.
    """
    import matplotlib.pyplot as plt

    partitions.Labelling.of(answers, loss)  # a wrong loss must fail before there is a figure to leave behind
    density, clusters = partial(curves.density, loss=loss), partial(partitions.clusters, loss=loss)
    detail: Callable[..., object]
    if answers.run.view.projection:
        detail = partial(heatmap.heatmap, loss=loss)
    elif answers.given.d > 2:
        detail = profiles.profiles
    elif answers.given.categories:
        detail = partial(partitions.categories, loss=loss)
    elif any(covariates_of(answers.run.model, answers.given)):
        detail = curves.conditional
    elif answers.given.d > 1:
        detail = partial(density, column=partitions.best_columns(answers)[1])
    elif repulsion_of(answers.run.model):
        detail = repulsion.pair_correlation
    else:
        detail = partial(chains.trace, quantity="log_likelihood")
    joins = tree.tree if loss is None else partial(partitions.coclustering, loss=loss)
    panels: list[Callable[..., object]]
    panels = [density, chains.components, clusters, joins, detail, chains.trace]
    if answers.run.view.subjects and answers.given.x_names:
        panels = [profiles.mean_curves, chains.components, density, joins, checking.check, chains.trace]
    if not answers.given.d:
        pairs, check = partial(partitions.coclustering, loss=loss), checking.check
        panels = [detail, chains.components, pairs, tree.tree, check, chains.trace]

    figure, grid = plt.subplots(3, 2, figsize=(11, 11), layout="constrained", width_ratios=(1.25, 1))
    for panel, ax in zip(panels, grid.flat, strict=True):
        panel(answers, ax=ax)
    flags = list(summary.cautions(answers.run, answers.diagnostics.converged))
    title = style.plain(summary.title(answers.run.view, answers.run.model)) + (
        "\n" + ", ".join(flags) if flags else ""
    )
    figure.suptitle(title, color="#b3261e" if flags else style.INK, fontweight="bold", wrap=True)
    return figure
