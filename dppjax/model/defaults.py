"""Fill in what a `Model` leaves open, from the data and regardless of its units. See docs/priors.md."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dppjax import checks
from dppjax.data import Data
from dppjax.data.limits import MAX_DIMENSION
from dppjax.errors import InputError
from dppjax.model.cautions import check_copies, check_seen, warn_of_columns, warn_of_copies
from dppjax.model.copies import find_copies
from dppjax.model.margins import margins, moments
from dppjax.model.model import Model, default_repulsion
from dppjax.model.priors import (
    Dirichlet,
    Gamma,
    IndependentNormal,
    InverseGamma,
    Poisson,
    Slopes,
    Softmax,
    Uniform,
    WeightsPrior,
)

WINDOW_MARGIN = 0.25
EXPECTED_CLASSES = 4.0  # with no numeric response; near what the default DPP expects of a few columns
COLLINEAR_STEP = 0.35  # in standard deviations. Rounding to it adds noise of a tenth of one.
SHARED_SPREAD = 3e-3  # float32 could not factorise a common covariance that is thinner in some direction


def resolve(model: Model, data: Data) -> Model:
    """The model with every default chosen, and checked against the data."""
    data = data if data.counts.all() else data._rows(data.counts > 0, data.counts[data.counts > 0])
    model = replace(model, factors=data.d if data._projection else None)
    for kind, number in ("numeric", data.d), ("categorical", len(data.categories)):
        if number > MAX_DIMENSION:
            remedy = "Leave out factors=None, or use fewer." if kind == "numeric" else "Use fewer."
            raise InputError(
                f"There are {number:,} {kind} responses, and a mixture takes {MAX_DIMENSION}. {remedy}"
            )
    check_copies(data)
    check_seen(data)
    if model.categories and not data.categories:
        raise InputError("categories needs a categorical response; pass Data(y, categorical=[...]).")
    if model.family and data._observed.errors is not None:
        raise InputError(
            "family=StudentT cannot be combined with errors. Leave it out: a row with a large error needs no "
            "heavy tail, and other gross errors get a wide component."
        )
    if not data.d:
        warn_of_columns(data, False)
        return _latent_classes(model, data)
    weights, slopes = _covariate_parts(model, data)
    locations = _locations(model, data.d)
    reach = _reach(data, slopes, model.standardize)
    low, high = np.nanmin(reach, axis=0), np.nanmax(reach, axis=0)

    window = model.window
    if isinstance(locations, IndependentNormal):
        if locations.sd is None:
            _require_spread(data, "locations=IndependentNormal(mean, sd)")
            locations = replace(locations, sd=_plain(high - low))
        if locations.mean is None:
            locations = replace(locations, mean=_plain((low + high) / 2))
        if locations.n_components is None and weights.finite:
            locations = replace(
                locations, n_components=Uniform(high=max(Uniform.high, model.n_components or 0))
            )
    elif window is None:
        _require_spread(data, "window=(low, high)")
        margin = WINDOW_MARGIN * (high - low)
        window = _plain(np.column_stack([low - margin, high + margin]))
    else:
        window = _plain(_window_for(data, window, low, high))

    variance, resolution, copies = model.variance, model.resolution, find_copies(data)
    if variance is None:
        _require_spread(data, "variance=InverseGamma(shape, scale)")
        spread = np.array([column.bulk_range() for column in margins(data)])
        is_full = data.d > 1 and model.covariance == "full"
        least, is_collinear = _least_spread(data) if is_full else (1.0, np.zeros(data.d, bool))
        shared = data.d > 1 and least > SHARED_SPREAD
        weight = 2.0 if shared else 0.5  # a lighter prior would let a common covariance be nearly singular
        variance = InverseGamma(2.0, Gamma(weight, _plain(20 * weight / spread**2)), shared)
        if resolution is None:
            exact = margins(data, data._observed.is_hidden)  # ties among other cells say nothing of rounding
            steps = np.array([column.rounding_step() for column in exact])
            blur = np.maximum(COLLINEAR_STEP * is_collinear, copies.spacing if copies else 0)
            if blur.any():
                steps = np.maximum(steps, blur * moments(data._telling, data.counts)[1])
            # A regression can fit untied rows exactly too, so it keeps a floor.
            resolution = _plain(np.clip(steps, 1e-4 * spread if slopes else 0, spread / 4))
        elif is_collinear.any() and not np.any(
            is_collinear * checks.one_each("resolution", resolution, data.d, "responses")
        ):
            raise InputError(
                f"The responses {', '.join(np.array(data.y_names)[is_collinear])} are collinear, so no full "
                "covariance fits them at a resolution of 0; leave resolution out, or drop one."
            )
    warn_of_columns(data, model.window is None and window is not None)
    warn_of_copies(data, copies)
    return replace(
        model,
        categories=model.categories or (Dirichlet() if data.categories else None),
        locations=locations,
        window=window,
        variance=variance,
        weights=weights,
        slopes=slopes,
        resolution=0.0 if resolution is None else resolution,
    )


def _latent_classes(model: Model, data: Data) -> Model:
    """Without numeric responses there are no locations, so nothing repels, and K needs a prior of its own."""
    stated = {
        name: getattr(model, name) is not None for name in ("window", "variance", "resolution", "family")
    }
    stated |= {"slopes": isinstance(model.slopes, Slopes), "a DPP for locations": bool(model._repulsion)}
    if given := [name for name, is_given in stated.items() if is_given]:
        raise InputError(
            f"The model has {given[0]}, which needs a numeric response, and every response is categorical. "
            "Leave it out. The prior of K is set by locations=IndependentNormal(n_components=...)."
        )
    weights = (model.weights or (Softmax() if data.x_names else Dirichlet())).resolve(data, model.standardize)
    n_components = getattr(model.locations, "n_components", None) or Poisson(EXPECTED_CLASSES)
    locations = IndependentNormal(n_components=n_components if weights.finite else None)
    return replace(
        model, locations=locations, weights=weights, slopes=None, categories=model.categories or Dirichlet()
    )


def needs_spread(model: Model) -> bool:
    """Whether a default takes its scale from the responses, so that a constant one cannot be fitted."""
    locations = _locations(model, 1)
    reach = locations.sd if isinstance(locations, IndependentNormal) else model.window
    return model.variance is None or reach is None


def _locations(model: Model, d: int) -> Any:
    is_finite = model.weights is None or model.weights.finite
    return model.locations or (default_repulsion(d) if is_finite else IndependentNormal())


def _covariate_parts(model: Model, data: Data) -> tuple[WeightsPrior, Slopes | None]:
    """Covariates drive both parts, unless just one of them is named as using them."""
    weights, slopes = model.weights, model.slopes
    if weights is None:
        weights = Softmax(local=True) if data.x_names and not isinstance(slopes, Slopes) else Dirichlet()
    if isinstance(slopes, str):
        slopes = Slopes() if data.x_names and not (model.weights and weights.uses_covariates) else None
    return weights.resolve(data, model.standardize), slopes and slopes.resolve(data)


def _reach(data: Data, slopes: Slopes | None, centred: bool) -> Float[np.ndarray, "value d"]:
    """Values that locations should reach: the responses, and with slopes their intercepts too."""
    y = data._telling
    if slopes is None:
        return y
    x = data.x[:, list(slopes.covariates(data))]
    mean, sd = moments(x, data.counts)
    design, fitted = np.column_stack([np.ones(data.n), (x - mean) / sd]), []
    for column in y.T:
        roots = np.sqrt(data.counts) * ~np.isnan(column)
        centred_column = np.nan_to_num(column - np.nanmean(column))
        fitted.append(np.linalg.lstsq(roots[:, None] * design, roots * centred_column)[0][1:])
    return np.vstack([y, y - (x - mean * centred) / sd @ np.transpose(fitted)])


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
        if (value := np.nanmin(column)) == np.nanmax(column):
            cause = "has a single row" if data.total == 1 else f"is constant (every value is {value:g})"
            raise InputError(
                f"The response {name} {cause}, so the data give no scale for default priors; check the data, "
                f"or state the priors, starting with Model({prior})."
            )


def _least_spread(data: Data) -> tuple[float, Bool[np.ndarray, " d"]]:
    """The standardised responses' least spread in any direction, over their most; and the collinear ones."""
    if data.n <= data.d:
        return 0.0, np.zeros(data.d, bool)
    complete = ~np.isnan(table := data._telling).any(axis=1)
    rows = complete if complete.sum() > 2 * data.d else np.ones(data.n, bool)
    y, counts = table[rows], data.counts[rows]
    for column, whole in zip(y.T, table.T, strict=True):  # in place, since the table may be long
        mean, spread = moments(whole[:, None], data.counts)
        column[:] = np.nan_to_num((column - mean) / spread)
        column[:] = np.sqrt(counts) * (column - np.average(column, weights=counts))
    _, singular, directions = np.linalg.svd(np.linalg.qr(y, "r"), False)
    is_collinear = (np.abs(directions[singular < 1e-4 * singular[0]]) > 0.01).any(axis=0)
    return float(singular[-1] / singular[0]), is_collinear


def _plain(per_response: np.ndarray) -> checks.Numbers:
    """Tuples, without the response axis if there is only one."""
    return checks.as_tuples((per_response[0] if len(per_response) == 1 else per_response).tolist())
