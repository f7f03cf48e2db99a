"""Densities of the response, with credible bands: conditional, marginal and joint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import quote
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.model.model import covariates_of
from dppjax.numerics.sorting import distinct_rows, spread
from dppjax.posterior.arguments import Column, covariates, new_units, response_positions
from dppjax.posterior.arrays import blocks, log_mean
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import BUDGET, Budget

Points = Float[np.ndarray, "point d"]
Evaluator = Callable[[Points], Float[np.ndarray, "point draw"]]

_GRID_POINTS = {1: 400, 2: 64}  # along each axis, by the number of columns
# The cost of a band is set by the grid, not by the data.
_BAND_BUDGET = Budget(fewest=1024, most=4096, terms=1e8)
# With slopes every row has a density of its own, which multiplies that cost by the number of rows.
_AVERAGE_BUDGET = Budget(fewest=200, most=4096, terms=5e5)
_MAX_AVERAGED_ROWS = 1000


@dataclass(frozen=True)
class Density:
    """The posterior mean of a density, and a pointwise credible band with equal tails.

    For several columns of the response, the last axis of `grid` holds the coordinates of a point.
    """

    grid: Float[np.ndarray, "..."]
    mean: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]
    level: float


def density(
    run: Run,
    grid: ArrayLike | None,
    x: Any,
    level: float,
    columns: Column | Sequence[Column] | None,
    max_draws: int | None,
) -> Density:
    level, design = checks.positive("level", level, "Try 0.9.", below=1), covariates(run.view, x)
    positions = response_positions(run.view.given, columns)
    if len(positions) > MAX_DIMENSION:
        raise InputError(
            f"A density with a band takes {MAX_DIMENSION} columns, not {len(positions):,}. Choose some with "
            "columns=, or call log_predictive_density for whole rows."
        )
    averages_slopes = x is None and bool(
        covariates_of(run.model, run.view)[0] or run.view.source.exposures or run.view.subjects
    )
    budget = _AVERAGE_BUDGET if averages_slopes else _BAND_BUDGET
    mixture = Mixture.from_run(run, budget.choose(run, max_draws, len(positions))).marginal(positions)
    points = grid_for(run.view, positions, mixture, grid)
    shape = points.shape if len(positions) == 1 else points.shape[:-1]

    if x is None:
        counts = run.view.rows.masses if design.size else np.ones(1, int)
        evaluators = [(_average_rows if averages_slopes else _average_weights)(mixture, design, counts)]
    else:
        evaluators = [condition(mixture, row[None]) for row in design]
        shape = shape if len(design) == 1 else (len(design), *shape)
    flat = points.reshape(-1, len(positions))[:, [positions.index(j) for j in mixture.columns]]
    bands = [band(evaluate, flat, mixture.n_draws, level) for evaluate in evaluators]
    mean, lower, upper = np.stack(bands, axis=1).reshape(3, *shape)
    return Density(points, mean, lower, upper, level)


def band(evaluate: Evaluator, points: Points, n_draws: int, level: float) -> Float[np.ndarray, "3 point"]:
    """The mean over the draws, and the lower and upper quantiles."""
    # Sorting is vectorised, and so several times faster than the selection that np.quantile does.
    ranks = np.array([1 - level, 1 + level]) / 2 * (n_draws - 1)
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    result = np.empty((3, len(points)))
    for block in blocks(len(points), n_draws):
        values = evaluate(points[block])
        values.sort(axis=1)
        result[0, block] = values.mean(axis=1)
        result[1:, block] = (values[:, below] + (ranks - below) * (values[:, above] - values[:, below])).T
    return result


def log_predictive_density(run: Run, y: Any, x: Any, max_draws: int | None) -> Float[np.ndarray, " row"]:
    response, design, log_rest = new_units(run.view, y, x)
    mixture = BUDGET.mixture(run, max_draws)
    result = np.empty(len(response))
    for rows in blocks(len(response), mixture.n_draws):
        result[rows] = log_mean(mixture.log_density(response[rows], design[rows]))
    return result + log_rest


def condition(mixture: Mixture, x: Float[np.ndarray, "1 covariate"]) -> Evaluator:
    """Each draw's density given one coded row of covariates."""
    return lambda points: np.exp(mixture.log_density(points, x))


def _average_weights(
    mixture: Mixture, x: Float[np.ndarray, "row covariate"], counts: np.ndarray
) -> Evaluator:
    """Without slopes, the average over rows is one mixture, with the average weights."""
    distinct, shares = _distinct(x, counts)
    weights = np.zeros_like(mixture.log_weights)
    for rows, draws, piece in mixture.tiles(len(distinct)):
        at_rows = np.broadcast_to(
            piece.weights_at(distinct[rows]), (piece.n_slots, len(shares[rows]), len(draws))
        )
        weights[: piece.n_slots, draws] += shares[rows] @ at_rows
    used = np.isfinite(mixture.log_weights)
    log_weights = np.log(weights, where=used, out=np.full_like(weights, -np.inf))
    return condition(
        replace(mixture, log_weights=log_weights, weight_slopes=mixture.weight_slopes[:, :0]), x[:1]
    )


def _average_rows(mixture: Mixture, x: Float[np.ndarray, "row covariate"], counts: np.ndarray) -> Evaluator:
    """With slopes, add up the rows' densities. Many rows are thinned evenly along their predicted mean."""
    distinct, shares = _distinct(x, counts)
    if len(distinct) > _MAX_AVERAGED_ROWS:
        some = mixture.select(spread(mixture.n_draws, 4))
        predicted = np.einsum(
            "krs,krs->r", some.weights_at(x), some.marginal(some.columns[:1]).raw_moments(x)[0]
        )
        order = np.argsort(predicted, kind="stable")
        chosen = order[
            np.searchsorted(counts[order].cumsum(), spread(int(counts.sum()), _MAX_AVERAGED_ROWS), "right")
        ]
        distinct, shares = _distinct(x[chosen], np.ones(len(chosen)))

    def evaluate(points: Points) -> Float[np.ndarray, "point draw"]:
        total = np.zeros((len(points), mixture.n_draws))
        for row, share in zip(distinct, shares, strict=True):
            total += share * condition(mixture, row[None])(points)
        return total

    return evaluate


def _distinct(x: Float[np.ndarray, "row covariate"], counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and their shares of the observations."""
    distinct, which = distinct_rows(x)
    return distinct, np.bincount(which, counts) / counts.sum()


def grid_for(view: View, columns: list[int], mixture: Mixture, grid: ArrayLike | None) -> np.ndarray:
    """The checked or default grid for some of the user's columns, whose marginal `mixture` is."""
    if view.projection and not (varies := view.projection.varies[columns]).all():
        name = view.given.y_names[columns[varies.argmin()]]
        raise InputError(f"The response {quote(name)} is constant, so it has no density. Choose another.")
    if grid is not None:
        return _checked_grid(grid, len(columns))
    if len(columns) not in _GRID_POINTS:
        raise InputError(
            f"There is no default grid in {len(columns)} dimensions. Choose one or two with columns=, "
            f"or pass points of shape (m, {len(columns)}) as grid."
        )
    axes = [
        mixture.marginal([j]).laws[0].grid(cells[~np.isnan(cells)], _GRID_POINTS[len(columns)])
        for j, cells in zip(columns, view.rows.observed.telling[:, columns].T, strict=True)
    ]
    return axes[0] if len(axes) == 1 else np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def _checked_grid(grid: ArrayLike, d: int) -> Float[np.ndarray, "..."]:
    try:
        points = np.array(grid, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"grid is not an array of numbers ({error}). Pass values of the response.") from None
    if not points.size or not np.isfinite(points).all():
        raise InputError(
            "grid is empty, or has missing or infinite values. Pass finite values of the response."
        )
    if d > 1 and points.shape[-1:] != (d,):
        raise InputError(
            f"grid has shape {points.shape}, but the density is of {d} columns. "
            f"Give its last axis length {d}, or choose a marginal with columns=."
        )
    return points
