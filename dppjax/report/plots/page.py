"""The one-page overview of a fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dppjax import style
from dppjax.data.limits import MAX_DIMENSION
from dppjax.model.model import covariates_of
from dppjax.posterior.answers import Answers
from dppjax.posterior.clustering.search import Loss
from dppjax.report import summary
from dppjax.report.plots import chains, checking, curves, heatmap, partitions, profiles, tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(answers: Answers, *, loss: Loss | None = None) -> Figure:
    """The rows by group, the density, a detail of the model and the tree of joins.

    A run that aimed at the components adds their number and a trace. Empty panels are left out.

    Args:
        loss: To show the clusters of `partition(loss)` instead, and their co-clustering in place of the tree.
    """
    import matplotlib.pyplot as plt

    partitions.Labelling.of(answers, loss)  # a wrong loss must fail before there is a figure to leave behind
    density, clusters = partial(curves.density, loss=loss), partial(partitions.clusters, loss=loss)
    run, view = answers.run, answers.given
    panels: list[Callable[..., object]] = [density, clusters] if view.d else [checking.check]
    if run.view.subjects and view.x_names:
        panels = [profiles.mean_curves, density]
    elif run.view.projection:
        panels.append(partial(heatmap.heatmap, loss=loss))
    elif view.d > 2:
        panels.append(profiles.profiles)
    elif 0 < len(view.categories) <= MAX_DIMENSION:
        panels.append(partial(partitions.categories, loss=loss))
    elif view.d and any(covariates_of(run.model, view)):
        panels.append(curves.conditional)
    elif view.d > 1:
        panels.append(partial(density, column=partitions.best_columns(answers)[1]))
    if loss is not None or not view.d:
        panels.append(partial(partitions.coclustering, loss=loss))
    if loss is None and np.median(run.draws.n_clusters) > 1 and not run.model.n_components:
        panels.append(tree.tree)
    if run.settings.until == "components":
        panels += [chains.components] * (not run.model.n_components) + [chains.trace]

    n_rows = -(-len(panels) // 2)
    figure = plt.figure(figsize=(11, 0.5 + 3.5 * n_rows), layout="constrained")
    for place, panel in enumerate(panels, 1):  # a last one that is alone takes its whole row
        panel(
            answers, ax=figure.add_subplot(n_rows, 2, (place, place + (place == len(panels)) * (place % 2)))
        )
    flags = list(summary.cautions(answers.run, not answers.problems))
    title = style.plain(summary.title(answers.run.view, answers.run.model)) + (
        "\n" + ", ".join(flags) if flags else ""
    )
    figure.suptitle(title, color="#b3261e" if flags else style.INK, fontweight="bold", wrap=True)
    return figure
