"""Densities of the response, with credible bands: conditional, marginal and joint."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax.data import Data
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.posterior.mixture import BUDGET, Budget, Mixture, blocks, log_sum, spread
from dppjax.posterior.predictive import conditional_mean, covariates, new_rows
from dppjax.posterior.results import Density

Points = Float[np.ndarray, "point d"]
Evaluator = Callable[[Points], Float[np.ndarray, "point draw"]]

_GRID_POINTS = {1: 400, 2: 64}  # along each axis, by the number of columns
# The cost of a band is set by the grid, not by the data.
_BAND_BUDGET = Budget(fewest=1024, most=4096, terms=1e8)
# With slopes every row has a density of its own, which multiplies that cost by the number of rows.
_AVERAGE_BUDGET = Budget(fewest=200, most=4096, terms=5e5)
_MAX_AVERAGED_ROWS = 1000


def density(
    run: Run,
    grid: ArrayLike | None,
    x: Any,
    level: float,
    columns: int | str | Sequence[int | str] | None,
    max_draws: int | None,
) -> Density:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be a probability strictly between 0 and 1, such as 0.9, not {level!r}.")
    positions = _positions(run.data, columns)
    design = covariates(run.data, x)
    averages_slopes = x is None and run.draws.slopes.shape[3] > 0
    mixture = (
        (_AVERAGE_BUDGET if averages_slopes else _BAND_BUDGET).mixture(run, max_draws).marginal(positions)
    )
    if grid is None:
        points = _default_grid(run.data.response[:, positions], mixture)
    else:
        points = _checked_grid(grid, mixture.d)
    shape = points.shape if mixture.d == 1 else points.shape[:-1]

    if x is None:
        evaluators = [(_average_rows if averages_slopes else _average_weights)(mixture, design)]
    else:
        evaluators = [_condition(mixture, row[None]) for row in design]
        shape = shape if len(design) == 1 else (len(design), *shape)
    flat = points.reshape(-1, mixture.d)
    band = np.empty((3, len(evaluators), len(flat)))
    for row, evaluate in enumerate(evaluators):
        for block in blocks(len(flat), mixture.n_draws):
            values = evaluate(flat[block])
            band[0, row, block] = values.mean(axis=1)
            values.sort(axis=1)  # a vectorised sort is faster than the selection that quantile would do
            band[1:, row, block] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=1)
    mean, lower, upper = band.reshape(3, *shape)
    return Density(points, mean, lower, upper, float(level))


def log_predictive_density(run: Run, y: Any, x: Any, max_draws: int | None) -> Float[np.ndarray, " row"]:
    response, design = new_rows(run.data, y, x)
    mixture = BUDGET.mixture(run, max_draws)
    result = np.empty(len(response))
    for rows in blocks(len(response), mixture.n_draws):
        result[rows] = log_sum(mixture.log_density(response[rows], design[rows]).T)
    return result - np.log(mixture.n_draws)


def _condition(mixture: Mixture, x: Float[np.ndarray, "1 covariate"]) -> Evaluator:
    return lambda points: np.exp(mixture.log_density(points, x))


def _average_weights(mixture: Mixture, x: Float[np.ndarray, "row covariate"]) -> Evaluator:
    """Without slopes, the average over rows is one mixture, with the average weights."""
    distinct, counts = np.unique(x, axis=0, return_counts=True)
    weights = np.zeros_like(mixture.log_weights)
    for rows, draws, piece in mixture.tiles(len(distinct)):
        at_rows = np.broadcast_to(
            piece.weights_at(distinct[rows]), (piece.n_slots, len(counts[rows]), len(draws))
        )
        weights[: piece.n_slots, draws] += (counts[rows] / len(x)) @ at_rows
    used = np.isfinite(mixture.log_weights)
    log_weights = np.log(weights, where=used, out=np.full_like(weights, -np.inf))
    return _condition(
        replace(mixture, log_weights=log_weights, weight_slopes=mixture.weight_slopes[:, :0]), x[:1]
    )


def _average_rows(mixture: Mixture, x: Float[np.ndarray, "row covariate"]) -> Evaluator:
    """With slopes, add up the rows' densities. Many rows are thinned evenly along their predicted mean."""
    distinct, counts = np.unique(x, axis=0, return_counts=True)
    if len(distinct) > _MAX_AVERAGED_ROWS:
        predicted = conditional_mean(mixture.select(spread(mixture.n_draws, 16)), x)[:, 0]
        chosen = np.argsort(predicted, kind="stable")[spread(len(x), _MAX_AVERAGED_ROWS)]
        distinct, counts = np.unique(x[chosen], axis=0, return_counts=True)

    def evaluate(points: Points) -> Float[np.ndarray, "point draw"]:
        total = np.zeros((len(points), mixture.n_draws))
        for row, share in zip(distinct, counts / counts.sum(), strict=True):
            total += share * _condition(mixture, row[None])(points)
        return total

    return evaluate


def _positions(data: Data, columns: int | str | Sequence[int | str] | None) -> list[int]:
    if columns is None:
        return list(range(data.d))
    chosen: list[Any] = list(np.atleast_1d(np.array(columns, dtype=object)))
    positions = [data.y_names.index(c) if c in data.y_names else c for c in chosen]
    known = all(isinstance(p, Integral) and 0 <= p < data.d for p in positions)
    if not positions or not known or len(set(positions)) < len(positions):
        raise InputError(
            f"columns={columns!r} does not pick distinct columns of the response. "
            f"Use names among {list(data.y_names)}, or positions from 0 to {data.d - 1}."
        )
    return [int(position) for position in positions]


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
            f"grid has shape {points.shape}, but the density is of {d} columns. Give its last axis length {d}, "
            "or choose a marginal with columns=."
        )
    return points


def _default_grid(response: Float[np.ndarray, "row d"], mixture: Mixture) -> Float[np.ndarray, "..."]:
    if mixture.d not in _GRID_POINTS:
        raise InputError(
            f"There is no default grid in {mixture.d} dimensions. Choose one or two with columns=, "
            f"or pass points of shape (m, {mixture.d}) as grid."
        )
    n_points, axes = _GRID_POINTS[mixture.d], []
    for column, values in enumerate(response.T):
        margin = 3 * np.sqrt(np.median(mixture.covariances[0, column, column]))  # of the heaviest component
        low, high = values.min() - margin, values.max() + margin
        bulk_low, bulk_high = np.quantile(values, [0.05, 0.95], method="nearest") + np.array(
            [-margin, margin]
        )
        if high - low < 10 * (bulk_high - bulk_low):
            axes.append(np.linspace(low, high, n_points))
        else:  # an outlier would leave the rest of the data between two points of an even grid
            pad = (bulk_high - bulk_low) / 2
            bulk = np.linspace(max(low, bulk_low - pad), min(high, bulk_high + pad), n_points * 3 // 4)
            axes.append(np.union1d(bulk, np.linspace(low, high, n_points // 4)))
    return axes[0] if mixture.d == 1 else np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
