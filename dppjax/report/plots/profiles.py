"""Plots that describe the groups: across the responses, and along a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax import style
from dppjax.errors import InputError
from dppjax.model.margins import moments
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position, response_positions
from dppjax.posterior.grouping import curves
from dppjax.report.plots import partitions
from dppjax.report.plots.covariates import Covariate, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROFILE_COLUMNS, _CURVE_POINTS = 12, 60
_MARKED_VALUES = 12  # more markers along a curve would look like data
_SUBJECT_LINES = 300
_RARE = 0.01  # a group's curves stop where its share falls below this part of its largest


def profiles(
    answers: Answers, columns: Sequence[Column] | None = None, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Each group's means and their intervals, in standard deviations of all the rows from their mean.

    Args:
        columns: The numeric responses to show. The default is the twelve that best tell the groups apart.
    """
    view, groups, labelling = answers.given, answers.groups(level), partitions.Labelling.of(answers, None)
    chosen = (
        partitions.best_columns(answers)[:_PROFILE_COLUMNS]
        if columns is None
        else response_positions(view, columns)
    )
    is_member = ~groups._consensus.stray[answers.run.view.unit_of_rows]
    centre, unit = moments(view.response[is_member], view.masses[is_member])
    means = groups.draws.means.reshape(*groups.draws.shares.shape, -1)
    found = curves.summarised((means - centre) / np.where(unit > 0, unit, 1), level)[..., chosen]

    ax = style.axes(ax)
    ax.axhline(0, color=style.PALE, zorder=0)
    for group, colour in enumerate(labelling.colours):
        mean, lower, upper = found[:, group]
        places = np.arange(len(chosen)) + 0.3 * ((group + 0.5) / found.shape[1] - 0.5)
        ax.plot(places, mean, "o-", color=colour, markersize=4, linewidth=1)
        ax.vlines(places, lower, upper, color=colour)
    ax.set_xlim(-0.5, len(chosen) - 0.5)
    style.label(ax, f"Means by group, with {100 * level:g}% intervals", "", "standard deviations")
    partitions.side_legend(ax, labelling)
    style.name_ticks(ax, [view.y_names[j] for j in chosen])
    return ax


def shares(
    answers: Answers, covariate: Column | None = None, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Each group's share, with its band, along one covariate. The others are at their medians.

    Args:
        covariate: The default is the first that the model uses.
    """
    varied, values, rows = along(answers, covariate)
    groups, labelling = answers.groups(level), partitions.Labelling.of(answers, None)
    found = curves.shares(groups._whole, rows, level)
    is_discrete = bool(varied.levels) or len(rows) <= _MARKED_VALUES

    ax = style.axes(ax)
    for group, colour in enumerate(labelling.colours):
        mean, lower, upper = found[..., group]
        style.shade(ax, values, lower, upper, colour)
        ax.plot(values, mean, color=colour, marker="o" * is_discrete)
    ax.set_ylim(0, 1)
    title = f"Shares of the groups, with {100 * level:g}% bands"
    style.label(ax, title, varied.name, "share")
    varied.mark(ax.xaxis)
    partitions.cluster_legend(ax, labelling)
    return ax


def quantiles(
    answers: Answers,
    covariate: Column | None = None,
    *,
    column: Column = 0,
    probabilities: ArrayLike = (0.05, 0.5, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Quantiles of a response in each group along one covariate, over the rows.

    The other covariates are at their medians, and a group's curves stop where it hardly occurs.

    Args:
        covariate: The default is the first that the model uses.
    """
    (varied, values, rows), view = along(answers, covariate), answers.given
    index, levels = position(column, view.y_names, "column"), curves.checked_probabilities(probabilities)
    draws, labelling = answers.groups()._whole, partitions.Labelling.of(answers, None)
    found, present = curves.quantiles(draws, index, rows, levels), curves.shares(draws, rows, 0.9)[0]
    found[present < _RARE * present.max(axis=0)] = np.nan

    ax = style.axes(ax)
    partitions.scatter(ax, varied.values, view.response[:, index], labelling, 0.5)
    for group, colour in enumerate(labelling.colours):
        for level, curve in zip(levels, found[:, group].T, strict=True):
            ax.plot(values, curve, color=colour, linestyle="-" if level == 0.5 else "--")
    title = f"Quantiles by group: {', '.join(f'{100 * level:g}%' for level in levels)}"
    style.label(ax, title, varied.name, view.y_names[index])
    varied.mark(ax.xaxis)
    partitions.cluster_legend(ax, labelling)
    return ax


def mean_curves(
    answers: Answers,
    covariate: Column | None = None,
    *,
    column: Column = 0,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each group's mean of a response along one covariate, with its band, over the subjects' own curves.

    The other covariates are at their medians. Without subjects, the rows are points.

    Args:
        covariate: The default is the first that the model uses, or with subjects that varies within them.
    """
    from matplotlib.collections import LineCollection

    view, subjects = answers.given, answers.run.view.subjects
    if covariate is None and subjects and view.x_names:
        covariate = int(subjects.owners.varies(view.x).any(axis=0).argmax())
    (varied, values, rows), index = along(answers, covariate), position(column, view.y_names, "column")
    draws, labelling = answers.groups(level)._whole, partitions.Labelling.of(answers, None)
    found = curves.means(draws, answers.run.view, index, rows, level)
    present = curves.shares(draws, rows, 0.9)[0]
    found[:, present < _RARE * present.max(axis=0)] = np.nan

    ax, points = style.axes(ax), np.column_stack([varied.values, view.response[:, index]])
    if subjects:
        order = np.lexsort([varied.values, subjects.owners.of_rows])
        labels = answers.groups()._consensus.labels
        each = np.split(points[order], subjects.owners.sizes.cumsum()[:-1])
        shown = style.sample_rows(labels, _SUBJECT_LINES)
        lines = [each[i][~np.isnan(each[i][:, 1])] for i in shown]
        colours = np.take(labelling.colours, labels[shown])
        ax.add_collection(LineCollection(lines, colors=colours.tolist(), linewidths=0.6, alpha=0.3))
    else:
        partitions.scatter(ax, points[:, 0], points[:, 1], labelling, 0.5)
    for group, colour in enumerate(labelling.colours):
        mean, lower, upper = found[..., group]
        style.shade(ax, values, lower, upper, colour)
        ax.plot(values, mean, color=colour, linewidth=2.2)
    style.label(ax, f"Mean curves, with {100 * level:g}% bands", varied.name, view.y_names[index])
    varied.mark(ax.xaxis)
    partitions.cluster_legend(ax, labelling)
    return ax


def along(answers: Answers, covariate: Column | None) -> tuple[Covariate, Float[np.ndarray, " point"], Rows]:
    """The covariate, values that run through its range, and the coded rows that have them."""
    view = answers.given
    if not view.x_names:
        raise InputError("This fit has no covariates to plot along. Use plot_density() or plot_profiles().")
    varied = Covariate.chosen(answers, covariate)
    values = np.unique(varied.values)
    if len(values) >= _CURVE_POINTS and not varied.levels:
        values = np.linspace(values[0], values[-1], _CURVE_POINTS)
    return varied, values, varied.rows(view, values)
