"""The plot of the tree of joins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax.posterior.answers import Answers
from dppjax.posterior.clustering.clusters import expected_counts
from dppjax.posterior.grouping.tree import STRAY
from dppjax.report.plots import partitions, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tree(answers: Answers, *, ax: Axes | None = None) -> Axes:
    """How the clusters of the most central draw join into groups, and those into larger ones."""
    groups = answers.groups()
    central, forest = groups._consensus.central, groups._cut_forest
    labelling = partitions.Labelling.of(answers, None)
    parents, heights = (field[central] for field in forest.trees)
    owners, palette = groups._consensus.central_owners, labelling.colours
    draw = forest.mixture.select(np.array([central]))
    sizes = expected_counts(draw, answers.run.data, 0 * labelling.labels)[:, 0, 0]
    leaves = np.flatnonzero(heights > 0)
    joins = leaves[np.argsort(heights[leaves])][:-1]

    branches = {leaf: [leaf] for leaf in leaves}
    for leaf in joins:
        pair = branches[parents[leaf]], branches.pop(leaf)
        first, second = sorted(pair, key=lambda own: owners[own].mean())
        branches[parents[leaf]] = first + second
    (order,) = branches.values()
    # Where each branch ends, and its group while it has only one.
    tips = {leaf: (float(place), 0.0, owners[leaf]) for place, leaf in enumerate(order)}

    ax = style.axes(ax)
    for leaf in joins:
        (left, low, one), (right, other_low, other) = tips[parents[leaf]], tips[leaf]
        group, top = one if one == other else STRAY, heights[leaf]
        lines = [
            ([left] * 2, [low, top], one),
            ([right] * 2, [other_low, top], other),
            ([left, right], [top] * 2, group),
        ]
        for across, up, own in lines:
            ax.plot(
                across, up, color=style.INK if own == STRAY else palette[own], solid_capstyle="projecting"
            )
        tips[parents[leaf]] = (left + right) / 2, top, group
    colours = [style.GREY if owners[leaf] == STRAY else palette[owners[leaf]] for leaf in order]
    ax.scatter(range(len(order)), np.zeros(len(order)), c=colours, zorder=3, clip_on=False)

    edges = np.concatenate([[0], heights[joins], [np.inf]])
    n_below = max(len(leaves) - (groups._cut.n or 0), 0)
    level = groups._cut.separation if groups._cut.n is None else edges[n_below : n_below + 2].mean()
    if np.isfinite(level):
        ax.axhline(level, color=style.GREY, linestyle="--", linewidth=1)
    ax.set_xlim(-0.5, len(order) - 0.5)
    ax.set_ylim(bottom=0)
    style.label(ax, "Tree of the most central draw", "clusters, by their expected rows", "separation")
    partitions.side_legend(ax, labelling)
    style.name_ticks(ax, [f"{max(round(sizes[leaf]), 1):,}" for leaf in order])
    return ax
