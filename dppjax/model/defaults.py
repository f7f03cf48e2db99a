"""Fill in what a `Model` leaves open, from the data and regardless of its units. See docs/priors.md."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from dppjax import checks
from dppjax.data import Data
from dppjax.dpp import PowerExponential
from dppjax.errors import DataWarning, InputError, warn
from dppjax.model.model import Model
from dppjax.model.priors import (
    Dirichlet,
    Gamma,
    IndependentNormal,
    InverseGamma,
    Slopes,
    Softmax,
    Uniform,
    WeightsPrior,
)

WINDOW_MARGIN = 0.25
HEAP_ROWS = 10  # fewer tied rows do not repay a component
WIDEST_HEAP = 0.002  # as a share of the range; a heap that needs more is a cluster
SHARED_SPREAD = 3e-3  # float32 could not factorise a common covariance that is thinner in some direction


def resolve(model: Model, data: Data) -> Model:
    """The model with every default chosen, and checked against the data."""
    weights, slopes = _covariate_parts(model, data)
    locations = model.locations or (PowerExponential() if weights.finite else IndependentNormal())
    reach = _reach(data, slopes, model.standardize)
    low, high = reach.min(axis=0), reach.max(axis=0)

    window = model.window
    if isinstance(locations, IndependentNormal):
        if locations.sd is None:
            _require_spread(data, "locations=IndependentNormal(mean, sd)")
            locations = replace(locations, sd=_plain(high - low))
        if locations.mean is None:
            locations = replace(locations, mean=_plain((low + high) / 2))
        if locations.n_components is None and weights.finite:
            locations = replace(locations, n_components=Uniform())
    elif window is None:
        _require_spread(data, "window=(low, high)")
        _warn_of_outliers(data)
        margin = WINDOW_MARGIN * (high - low)
        window = _plain(np.column_stack([low - margin, high + margin]))
    else:
        window = _plain(_window_for(data, window, low, high))

    variance, resolution = model.variance, model.resolution
    if variance is None:
        _require_spread(data, "variance=InverseGamma(shape, scale)")
        spread = np.array([bulk_range(column) for column in data.response.T])
        shared = data.d > 1 and (model.covariance == "diagonal" or _least_spread(data) > SHARED_SPREAD)
        weight = 2.0 if shared else 0.5  # a lighter prior would let a common covariance be nearly singular
        variance = InverseGamma(2.0, Gamma(weight, _plain(20 * weight / spread**2)), shared)
        if resolution is None:
            steps = np.array([_rounding_step(column) for column in data.response.T])
            # A regression can fit untied rows exactly too, so it keeps a floor.
            resolution = _plain(np.clip(steps, 1e-4 * spread if slopes else 0, spread / 4))
    return replace(
        model,
        locations=locations,
        window=window,
        variance=variance,
        weights=weights,
        slopes=slopes,
        resolution=0.0 if resolution is None else resolution,
    )


def _covariate_parts(model: Model, data: Data) -> tuple[WeightsPrior, Slopes | None]:
    """Covariates drive both parts, unless just one of them is named as using them."""
    weights, slopes = model.weights, model.slopes
    if weights is None:
        weights = Softmax() if data.x_names and not isinstance(slopes, Slopes) else Dirichlet()
    if isinstance(slopes, str):
        slopes = Slopes() if data.x_names and not (model.weights and weights.uses_covariates) else None
    return weights.resolve(data, model.standardize), slopes and slopes.resolve(data)


def _reach(data: Data, slopes: Slopes | None, centred: bool) -> Float[np.ndarray, "value d"]:
    """Values that locations should reach: the responses, and with slopes their intercepts too."""
    if slopes is None:
        return data.response
    x = data.x[:, list(slopes.covariates(data))]
    mean, sd = x.mean(axis=0), x.std(axis=0)
    fitted = np.linalg.lstsq((x - mean) / sd, data.response - data.response.mean(axis=0), rcond=None)[0]
    return np.vstack([data.response, data.response - (x - mean * centred) / sd @ fitted])


def _window_for(
    data: Data, window: checks.Numbers, low: np.ndarray, high: np.ndarray
) -> Float[np.ndarray, "d 2"]:
    bounds = checks.window(window, data.d)
    for name, (start, end), least, most in zip(data.y_names, bounds, low, high, strict=True):
        if end < least or start > most:
            raise InputError(
                f"window ({start:g}, {end:g}) misses the range of {name}, {least:g} to {most:g}; give it "
                "in the data's own units with a margin round the data, or leave it out."
            )
    return bounds


def _require_spread(data: Data, prior: str) -> None:
    for name, column in zip(data.y_names, data.response.T, strict=True):
        if np.ptp(column) == 0:
            cause = "has a single row" if data.n == 1 else f"is constant (every value is {column[0]:g})"
            raise InputError(
                f"The response {name} {cause}, so the data give no scale for default priors; check the data, "
                f"or state the priors, starting with Model({prior})."
            )


def _least_spread(data: Data) -> float:
    """Of the standardised responses in any direction, over the most. Collinear ones are refused."""
    if data.n <= data.d:
        return 0.0
    spread = data.response.std(axis=0)
    _, singular, directions = np.linalg.svd((data.response - data.response.mean(axis=0)) / spread, False)
    if singular[-1] < 1e-4 * singular[0]:
        names = [name for name, part in zip(data.y_names, directions[-1], strict=True) if abs(part) > 0.01]
        raise InputError(
            f"The responses {', '.join(names)} are collinear, so no full covariance fits them; drop one, or "
            "pass Model(covariance='diagonal')."
        )
    return float(singular[-1] / singular[0])


def _far_rows(column: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The few rows that lie more than ten times the range of the others away from them."""
    few = max(1, len(column) // 50)
    if len(column) < 5:
        return np.zeros(len(column), bool)
    low, high = np.sort(column)[[few, -few - 1]]
    return (high > low) & ((column < low - 10 * (high - low)) | (column > high + 10 * (high - low)))


def bulk_range(column: Float[np.ndarray, " n"]) -> float:
    """The range without far outliers."""
    return float(np.ptp(column[~_far_rows(column)]))


def _warn_of_outliers(data: Data) -> None:
    for name, column in zip(data.y_names, data.response.T, strict=True):
        far = np.flatnonzero(_far_rows(column))
        if far.size:
            rows = ", ".join(f"row {data.row_labels[i]} ({column[i]:g})" for i in far[:5])
            more = f" and {far.size - 5} more" if far.size > 5 else ""
            warn(
                f"Outliers in {name}, {rows}{more}, have stretched the window "
                f"{np.ptp(column) / bulk_range(column):.3g} times, which merges the clusters among the other "
                "rows. Correct or drop them, transform the "
                "response, or pass Model(window=(low, high)) round the other rows.",
                DataWarning,
            )


def _rounding_step(column: Float[np.ndarray, " n"]) -> float:
    """The typical distance from a value to the nearest other one, or 0 if there are no ties.

    It is raised where rows heap on favoured values, which would otherwise get a spike each.
    """
    ordered = np.sort(column)
    distinct, first, counts = np.unique(ordered, return_index=True, return_counts=True)
    if len(distinct) == len(column):
        return 0.0
    gaps = np.concatenate([[np.inf], np.diff(distinct), [np.inf]])
    step = np.median(np.minimum(gaps[:-1], gaps[1:]))

    # A heap's width is the distance that holds as many rows again, on its denser side.
    padded = np.pad(ordered, len(column), constant_values=(-np.inf, np.inf))
    below, above = padded[len(column) + first - counts], padded[len(column) + first + 2 * counts - 1]
    widest = np.minimum(distinct - below, above - distinct).max(where=counts >= HEAP_ROWS, initial=0)
    return float(max(step, min(widest - step, WIDEST_HEAP * bulk_range(column))))


def _plain(per_response: np.ndarray) -> checks.Numbers:
    """Tuples, without the response axis if there is only one."""
    return checks.as_tuples((per_response[0] if len(per_response) == 1 else per_response).tolist())
