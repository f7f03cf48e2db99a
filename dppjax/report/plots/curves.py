"""Plots of densities: marginal, conditional on covariates, and pairwise."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax import checks, style
from dppjax.errors import InputError
from dppjax.model.cautions import CONTINUOUS
from dppjax.numerics.sorting import spread
from dppjax.posterior import densities
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position, response_positions
from dppjax.posterior.clustering.search import Loss
from dppjax.posterior.densities import band, condition
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.quantiles import Pool, pooled_quantiles
from dppjax.report.plots import partitions
from dppjax.report.plots.covariates import Covariate, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_DRAWS = 1000  # more would not move a curve by its own width
_CONTOUR_DRAWS = 200
_RUG_ROWS = 1000
_MAX_CURVES = 9
_DEFAULT_PAIRS = 5
_CONTOUR_MASSES = (0.5, 0.8, 0.95)


def density(
    answers: Answers,
    column: Column | None = None,
    *,
    level: float = 0.9,
    loss: Loss | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of a response and its band, with each group's part, over a histogram and a rug.

    With covariates it is the average over the fitted rows.

    Args:
        column: The default is the one that best tells the groups apart.
        loss: To colour the rug by the clusters of `partition(loss)` instead.
    """
    index = (
        partitions.best_columns(answers)[0]
        if column is None
        else position(column, answers.given.y_names, "column")
    )
    values, labelling = answers.given.observed.telling[:, index], partitions.Labelling.of(answers, loss)
    labels = labelling.labels
    # An average over rows is costly, and the fit's own choice of draws allows for that.
    curve = densities.density(
        answers.population, None, None, level, index, None if answers.given.x_names else _CURVE_DRAWS
    )

    ax = style.axes(ax)
    seen = ~np.isnan(values) & (answers.given.counts > 0)
    values, counts = values[seen], answers.given.masses[seen]
    heights, edges = np.histogram(values, bin_edges(values, curve.grid), density=True, weights=counts)
    ax.stairs(heights, edges, fill=True, color=style.PALE, label="data")
    style.shade(ax, curve.grid, curve.lower, curve.upper, style.BAND, f"{100 * level:g}% band")
    ax.plot(curve.grid, curve.mean, color=style.INK, label="posterior mean")
    if loss is None and labels.any():
        parts = answers.groups().density(curve.grid, column=index).mean
        for part, colour in zip(parts, labelling.colours, strict=True):
            ax.plot(
                curve.grid,
                np.where(part > 1e-3 * part.max(), part, np.nan),
                "--",
                color=colour,
                linewidth=1.2,
            )
    top = 1.05 * max(curve.upper.max(), curve.mean.max(), heights.max())
    rows = style.sample_rows(labels[seen], _RUG_ROWS)
    colours = np.take(labelling.colours, labels[seen][rows]).tolist()
    ax.vlines(values[rows], -0.055 * top, -0.012 * top, colors=colours, linewidth=0.9)
    ax.set(xlim=(curve.grid[0], curve.grid[-1]), ylim=(-0.065 * top, top))
    style.label(ax, f"Density, with the rows by {labelling.noun}", answers.given.y_names[index], "density")
    style.legend(ax)
    return ax


def bin_edges(values: Float[np.ndarray, " row"], grid: Float[np.ndarray, " point"]) -> np.ndarray:
    """Bins that hold a whole number of rounding steps, or rounded data would look like a comb."""
    distinct, counts = np.unique(values, return_counts=True)
    span = distinct[-1] - distinct[0] if len(distinct) > 1 else grid[-1] - grid[0]
    width = span / np.clip(2 * np.sqrt(len(values)), 10, 80)
    # A few rows may lie off the steps, as does the mean of a scale with an item left blank.
    gaps = np.diff(distinct[counts >= np.median(np.repeat(counts, counts)) / 2])
    gaps = gaps[gaps > 1e-9 * span]
    is_rounded = gaps.size and len(distinct) >= CONTINUOUS  # a few values far apart are no sign of it
    step = np.quantile(gaps, 0.5, method="lower") if is_rounded else gaps.min(initial=width)
    width = step * max(np.round(width / step), 1)
    anchor = distinct[counts.argmax()] - step / 2
    first = anchor - step * np.ceil((anchor - distinct[0]) / step)
    return first + width * np.arange(int((distinct[-1] - first) / width) + 2)


def conditional(
    answers: Answers,
    x: Any = None,
    *,
    covariate: Column | None = None,
    column: Column = 0,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The density of a response, with its band, at a few values of the covariates.

    Args:
        x: Up to nine rows of covariates. By default one covariate takes its 10%, 50% and 90% quantiles, and
            the others their medians. A categorical one takes its levels, or the nine commonest.
        covariate: The one to vary when x is not given. The default is the first that the model uses.
    """
    run, view, level = answers.population, answers.given, checks.positive("level", level, "Try 0.9.", below=1)
    if not view.x_names:
        raise InputError("This fit has no covariates to condition on. Use plot_density().")
    if x is not None and covariate is not None:
        raise InputError("Pass x or covariate, not both: x already sets every covariate.")
    index = position(column, view.y_names, "column")
    if x is None:
        chosen = Covariate.chosen(answers, covariate)
        rows = chosen.rows(view, values := _typical_values(chosen))
        named = [[chosen.setting(value)] for value in values]
    else:
        rows = view.data.encode(x)
        if not 1 <= len(rows) <= _MAX_CURVES:
            raise InputError(
                f"x has {len(rows):,} rows, and one plot holds 1 to {_MAX_CURVES}. Choose a few."
            )
        differs = np.ptp(rows, axis=0) > 0
        named = [describe(view, row, np.flatnonzero(differs if differs.any() else ~differs)) for row in rows]

    # The rows are already coded, so they go to the mixture itself: fit.density would code them again.
    mixture = Mixture.from_run(run, spread(run.draws.n_components.size, _CURVE_DRAWS)).marginal([index])
    grid = _covering_grid(mixture, rows)
    ax = style.axes(ax)
    palette = style.SEQUENCE if len(rows) <= len(style.SEQUENCE) else style.COLOURS
    for row, settings, colour in zip(rows, named, palette, strict=False):
        mean, lower, upper = band(condition(mixture, row[None]), grid[:, None], mixture.n_draws, level)
        name = ", ".join(settings if len(settings) <= 3 else [*settings[:3], "..."])
        style.shade(ax, grid, lower, upper, colour)
        ax.plot(grid, mean, color=colour, label=style.plain(name))
    ax.set_xlim(grid[0], grid[-1])
    ax.set_ylim(bottom=0)
    style.label(ax, f"Conditional density, with {100 * level:g}% bands", view.y_names[index], "density")
    others = "others at their medians" if x is None and len(view.x_coding.variables) > 1 else None
    style.legend(ax, handles=ax.lines[-len(rows) :], title=others)
    return ax


def _typical_values(covariate: Covariate) -> Float[np.ndarray, " chosen"]:
    """Values that occur in the data."""
    values = covariate.values
    if covariate.levels:
        distinct, sizes = np.unique(values, return_counts=True)
        return np.sort(distinct[np.argsort(-sizes, kind="stable")[:_MAX_CURVES]])
    settings = np.unique(np.quantile(values, [0.1, 0.5, 0.9], method="nearest"))
    return settings if len(settings) > 1 else np.unique([values.min(), values.max()])


def _covering_grid(mixture: Mixture, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, " point"]:
    """A grid that holds nearly all of each row's density, even for a row far from the data."""
    pool = Pool.of(mixture, x, mixture.weights_at(x), np.isfinite(mixture.log_weights))
    return mixture.laws[0].grid(
        pooled_quantiles([pool], mixture.columns[0], np.array([0.05, 0.95])).ravel(), 400
    )


def pairs(
    answers: Answers, columns: Sequence[Column] | None = None, *, loss: Loss | None = None, ax: Any = None
) -> np.ndarray:
    """Each response's density, and for each pair the rows by group under contours of their joint density.

    The contours enclose 50%, 80% and 95% of the probability. Returns a square array of axes.

    Args:
        columns: The responses to show. The default is the five that best tell the groups apart.
        loss: To show the clusters of `partition(loss)` instead.
        ax: A square array of axes, with a row for each of the columns.
    """
    view = answers.given
    best = columns is None and view.d > _DEFAULT_PAIRS
    chosen = partitions.best_columns(answers)[:_DEFAULT_PAIRS] if best else response_positions(view, columns)
    size = len(chosen)
    if size < 2:
        raise InputError("A plot of pairs needs at least two response columns. For one, use plot_density().")
    labelling = partitions.Labelling.of(answers, loss)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(size, size, figsize=(2 + 2.1 * size, 1.6 + 2.1 * size), layout="constrained")[1]
    elif np.shape(ax) != (size, size):
        raise InputError(f"ax has shape {np.shape(ax)}. Pass the axes of plt.subplots({size}, {size}).")
    grid: Any = np.asarray(ax)

    for i, column in enumerate(chosen):
        density(answers, column, loss=loss, ax=grid[i, i]).get_legend().remove()  # type: ignore[union-attr]
        grid[i, i].set_yticks([])
    for i, j in product(range(size), repeat=2):
        panel, across, up = style.axes(grid[i, j]), chosen[j], chosen[i]
        if j > i:
            panel.set_axis_off()
            continue
        if j < i:
            partitions.scatter(panel, view.response[:, across], view.response[:, up], labelling, 0.5)
            _contours(panel, answers, across, up)
            panel.set(xlim=grid[j, j].get_xlim(), ylim=grid[i, i].get_xlim())
        left = (view.y_names[up] if i else "density") if j == 0 else ""
        style.label(panel, "", view.y_names[across] if i == size - 1 else "", left)
        panel.tick_params(labelbottom=i == size - 1, labelleft=j == 0)
    partitions.cluster_legend(grid[0, 1], labelling, loc="center")
    return grid


def _contours(ax: Axes, answers: Answers, across: int, up: int) -> None:
    joint = densities.density(answers.population, None, None, 0.9, [across, up], _CONTOUR_DRAWS)
    horizontal, vertical = joint.grid[..., 0], joint.grid[..., 1]
    areas = np.gradient(horizontal, axis=0) * np.gradient(vertical, axis=1)
    masses = (joint.mean * areas).ravel()
    if masses.any():  # components far thinner than the grid can slip between its points
        shares = 1 - np.array(_CONTOUR_MASSES)
        heights = np.quantile(joint.mean.ravel(), shares, weights=masses, method="inverted_cdf")
        ax.contour(horizontal, vertical, joint.mean, np.unique(heights), colors=style.INK, linewidths=0.7)
