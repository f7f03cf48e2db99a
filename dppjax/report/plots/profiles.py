"""Plots that describe the groups: across the responses, and along a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax.errors import InputError
from dppjax.model.margins import moments
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position, response_positions
from dppjax.posterior.grouping import curves
from dppjax.report.plots import partitions, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROFILE_COLUMNS, _CURVE_POINTS = 12, 60
_RARE = 0.01  # a group's curves stop where its share falls below this part of its largest


def profiles(
    answers: Answers, columns: Sequence[Column] | None = None, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Each group's means and their intervals, in standard deviations of all the rows from their mean.

    Args:
        columns: The numeric responses to show. The default is the twelve that best tell the groups apart.
    """
    data, groups, labels = answers.data, answers.groups(level), partitions.Labelling.of(answers, None).labels
    chosen = (
        partitions.best_columns(answers)[:_PROFILE_COLUMNS]
        if columns is None
        else response_positions(data, columns)
    )
    is_member = ~groups._consensus.stray
    centre, unit = moments(data.response[is_member], data.counts[is_member])
    means = groups.draws.means.reshape(*groups.draws.shares.shape, -1)
    found = curves.summarised((means - centre) / np.where(unit > 0, unit, 1), level)[..., chosen]

    ax = style.axes(ax)
    ax.axhline(0, color=style.PALE, zorder=0)
    for group, colour in enumerate(style.cluster_colours(labels)):
        mean, lower, upper = found[:, group]
        places = np.arange(len(chosen)) + 0.3 * ((group + 0.5) / found.shape[1] - 0.5)
        ax.plot(places, mean, "o-", color=colour, markersize=4, linewidth=1)
        ax.vlines(places, lower, upper, color=colour)
    names = [style.plain(data.y_names[j]) for j in chosen]
    ax.set_xticks(range(len(chosen)), names, rotation=90 * (len(chosen) > 5))
    ax.set_xlim(-0.5, len(chosen) * 1.25)  # room for the legend
    style.label(ax, f"Means by group, with {100 * level:g}% intervals", "", "standard deviations")
    partitions.cluster_legend(ax, labels, "group", loc="upper right")
    return ax


def shares(
    answers: Answers, covariate: Column | None = None, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Each group's share, with its band, along one coded covariate. The others are at their medians.

    Args:
        covariate: The default is the first that the model uses.
    """
    varied, rows = along(answers, covariate)
    groups, labels = answers.groups(level), partitions.Labelling.of(answers, None).labels
    found = curves.shares(groups._consensus.whole, rows, level)

    ax = style.axes(ax)
    for group, colour in enumerate(style.cluster_colours(labels)):
        mean, lower, upper = found[..., group]
        style.shade(ax, rows[:, varied], lower, upper, colour)
        ax.plot(rows[:, varied], mean, color=colour, marker="o" * (len(rows) < _CURVE_POINTS))
    ax.set_ylim(0, 1)
    title = f"Shares of the groups, with {100 * level:g}% bands"
    style.label(ax, title, answers.data.x_names[varied], "share")
    partitions.cluster_legend(ax, labels, "group")
    return ax


def quantiles(
    answers: Answers,
    covariate: Column | None = None,
    *,
    column: Column = 0,
    probabilities: ArrayLike = (0.05, 0.5, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Quantiles of a response in each group along one coded covariate, over the rows.

    The other covariates are at their medians, and a group's curves stop where it hardly occurs.

    Args:
        covariate: The default is the first that the model uses.
    """
    (varied, rows), data = along(answers, covariate), answers.data
    index, levels = position(column, data.y_names, "column"), curves.checked_probabilities(probabilities)
    draws, (labels, certainty, _) = answers.groups()._consensus.whole, partitions.Labelling.of(answers, None)
    found, present = curves.quantiles(draws, index, rows, levels), curves.shares(draws, rows, 0.9)[0]
    found[present < _RARE * present.max(axis=0)] = np.nan

    ax = style.axes(ax)
    partitions.scatter(ax, data.x[:, varied], data.response[:, index], labels, certainty, 0.5)
    for group, colour in enumerate(style.cluster_colours(labels)):
        for level, curve in zip(levels, found[:, group].T, strict=True):
            ax.plot(rows[:, varied], curve, color=colour, linestyle="-" if level == 0.5 else "--")
    title = f"Quantiles by group: {', '.join(f'{100 * level:g}%' for level in levels)}"
    style.label(ax, title, data.x_names[varied], data.y_names[index])
    partitions.cluster_legend(ax, labels, "group")
    return ax


def along(answers: Answers, covariate: Column | None) -> tuple[int, Float[np.ndarray, "point covariate"]]:
    """The covariate's position, and coded rows that run through its values."""
    data = answers.data
    if not data.x_names:
        raise InputError("This fit has no covariates to plot along. Use plot_density() or plot_profiles().")
    varied = partitions.covariate_position(answers, covariate)
    values = np.unique(data.x[:, varied])
    if len(values) >= _CURVE_POINTS:
        values = np.linspace(values[0], values[-1], _CURVE_POINTS)
    return varied, partitions.at_medians(data.x, varied, values)
