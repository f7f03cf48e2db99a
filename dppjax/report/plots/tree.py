"""The plot of the tree of joins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax import style
from dppjax.posterior.answers import Answers
from dppjax.posterior.clustering.clusters import expected_counts
from dppjax.posterior.grouping.tree import STRAY
from dppjax.report.plots import partitions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tree(answers: Answers, *, ax: Axes | None = None) -> Axes:
    """How the clusters of the most central draw join into groups, in colour, and those into larger ones."""
    groups = answers.groups()
    consensus, labelling = groups._consensus, partitions.Labelling.of(answers, None)
    central = consensus.distances(voters := groups._choose().partitions).argmin()
    grown = voters.grown[central]
    joins, palette = grown.tree.joins, labelling.colours
    owners = consensus.draws.owners[central, : grown.draw.n_slots]
    sizes = expected_counts(grown.draw, answers.run.view, 0 * consensus.labels)[:, 0, 0]

    branches = {leaf: [leaf] for leaf in range(len(owners))}
    for join in joins:
        pair = branches[join.kept], branches.pop(join.added)
        first, second = sorted(pair, key=lambda own: owners[own].mean())
        branches[join.kept] = first + second
    (order,) = branches.values()
    # Where each branch ends, and its group while it has only one.
    tips = {leaf: (float(place), 0.0, owners[leaf]) for place, leaf in enumerate(order)}

    ax = style.axes(ax)
    for join in joins:
        (left, low, one), (right, other_low, other) = tips[join.kept], tips[join.added]
        group, top = one if one == other else STRAY, join.height
        lines = [
            ([left] * 2, [low, top], one),
            ([right] * 2, [other_low, top], other),
            ([left, right], [top] * 2, group),
        ]
        for across, up, own in lines:
            colour, dashes = (style.GREY, "--") if own == STRAY else (palette[own], "-")
            ax.plot(across, up, color=colour, linestyle=dashes, solid_capstyle="projecting")
        tips[join.kept] = (left + right) / 2, top, group
    colours = [style.GREY if owners[leaf] == STRAY else palette[owners[leaf]] for leaf in order]
    ax.scatter(range(len(order)), np.zeros(len(order)), c=colours, zorder=3, clip_on=False)

    ax.set_xlim(-0.5, len(order) - 0.5)
    ax.set_ylim(bottom=0)
    style.label(ax, "Tree of the most central draw", "clusters, by their expected rows", "separation")
    partitions.side_legend(ax, labelling)
    style.name_ticks(ax, [f"{max(round(sizes[leaf]), 1):,}" for leaf in order])
    return ax
