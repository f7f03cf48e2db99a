"""Fill in what a `Model` leaves open, from the data and regardless of its units. See docs/priors.md."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dppjax import checks
from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION, MAX_ITEMS
from dppjax.errors import InputError
from dppjax.model.cautions import check_copies, check_seen, warn_of_columns, warn_of_copies
from dppjax.model.copies import find_copies
from dppjax.model.margins import HEAP_ROWS, Margin, margins, moments, window_of_rates, with_margin
from dppjax.model.model import Model, default_repulsion, is_finite, n_located, repulsion_of
from dppjax.model.priors import (
    Dirichlet,
    Gamma,
    IndependentNormal,
    InverseGamma,
    NegativeBinomial,
    Poisson,
    Slopes,
    Softmax,
    StudentT,
    Uniform,
    VonMises,
    WeightsPrior,
)
from dppjax.model.redundancy import following
from dppjax.model.subjects import subject_parts

EXPECTED_CLASSES = 4.0  # with no numeric response; near what the default DPP expects of a few columns
COLLINEAR_STEP = 0.35  # in standard deviations. Rounding to it adds noise of a tenth of one.
SHARED_SPREAD = 3e-3  # float32 could not factorise a common covariance that is thinner in some direction


def resolve(model: Model, view: View) -> Model:
    """The model with every default chosen, and checked against the data."""
    view = view if view.counts.all() else view.take(view.counts > 0, view.counts[view.counts > 0])
    model = replace(model, factors=view.d if view.projection else None, scales=view.scales or None)
    if view.d > MAX_DIMENSION:
        raise InputError(
            f"There are {view.d:,} numeric responses, and a mixture takes {MAX_DIMENSION}. Leave out "
            "factors=None, or use fewer."
        )
    if (n_items := len(view.categories) + len(view.apart)) > MAX_ITEMS:
        raise InputError(
            f"There are {n_items:,} responses that are categorical, counts or angles, and a mixture takes "
            f"{MAX_ITEMS:,}. Use fewer."
        )
    check_copies(view)
    check_seen(view)
    if model.categories and not view.n_levels:
        raise InputError("categories needs a categorical response; pass Data(y, categorical=[...]).")
    if isinstance(model.family, StudentT) and view.observed.errors is not None:
        raise InputError(
            "family=StudentT cannot be combined with errors. Leave it out: a row with a large error needs no "
            "heavy tail, and other gross errors get a wide component."
        )
    model = replace(model, categories=model.categories or (Dirichlet() if view.n_levels else None))
    if view.subjects:
        curves, of_subjects, slopes = subject_parts(model, view)
        model = replace(model, curves=curves, weights=of_subjects or Dirichlet(), slopes=None)
        return replace(_without_normal_columns(model, view), slopes=slopes)
    if model.curves:
        raise InputError("curves needs subjects; pass Data(y, x, subject=...).")
    model = replace(model, rates=_rates(model.rates, view), angles=_angles(model.angles, view))
    if not view.d:
        warn_of_columns(view, False)
        return _without_normal_columns(model, view)
    weights, slopes = _covariate_parts(model, view)
    locations = _locations(model, n_located(model, view))
    reach = _reach(view, slopes, model.standardize)
    low, high = np.nanmin(reach, axis=0), np.nanmax(reach, axis=0)

    window = model.window
    if isinstance(locations, IndependentNormal):
        if locations.sd is None:
            _require_spread(view, "locations=IndependentNormal(mean, sd)")
            locations = replace(locations, sd=_plain(high - low))
        if locations.mean is None:
            locations = replace(locations, mean=_plain((low + high) / 2))
        if locations.n_components is None and weights.finite:
            locations = replace(
                locations, n_components=Uniform(high=max(Uniform.high, model.n_components or 0))
            )
    elif window is None:
        _require_spread(view, "window=(low, high)")
        window = _plain(with_margin(low, high))
    else:
        window = _plain(_window_for(view, window, low, high))

    variance, resolution, copies = model.variance, model.resolution, find_copies(view)
    if variance is None:
        _require_spread(view, "variance=InverseGamma(shape, scale)")
        spread = np.array([column.bulk_range() for column in margins(view)])
        is_full = view.d > 1 and model.covariance == "full"
        least, is_collinear = _least_spread(view) if is_full else (1.0, np.zeros(view.d, bool))
        shared = view.d > 1 and least > SHARED_SPREAD
        weight = 2.0 if shared else 0.5  # a lighter prior would let a common covariance be nearly singular
        variance = InverseGamma(2.0, Gamma(weight, _plain(20 * weight / spread**2)), shared)
        if resolution is None:
            exact = margins(view, view.observed.is_hidden)  # ties among other cells say nothing of rounding
            steps = np.array([max(column.rounding_step(), column.pile_width()) for column in exact])
            follows = is_collinear | (is_full and following(view))
            blur = np.maximum(COLLINEAR_STEP * follows, copies.spacing if copies else 0)
            if blur.any():
                steps = np.maximum(steps, blur * moments(view.observed.telling, view.counts)[1])
            # A regression can fit untied rows exactly too, so it keeps a floor.
            steps = np.clip(steps, 1e-4 * spread if slopes else 0, spread / 4)
            resolution = _plain(np.maximum(steps, _stretched_steps(view)))
        elif is_collinear.any() and not np.any(
            is_collinear * checks.one_each("resolution", resolution, view.d, "responses")
        ):
            raise InputError(
                f"The responses {', '.join(np.array(view.y_names)[is_collinear])} are collinear, so no full "
                "covariance fits them at a resolution of 0; leave resolution out, or drop one."
            )
    warn_of_columns(view, model.window is None and window is not None)
    warn_of_copies(view, copies)
    return replace(
        model,
        locations=locations,
        window=window,
        variance=variance,
        weights=weights,
        slopes=slopes,
        resolution=0.0 if resolution is None else resolution,
    )


def _without_normal_columns(model: Model, view: View) -> Model:
    """Unless there are counts, nothing repels, and K needs a prior of its own."""
    stated = {name: getattr(model, name) is not None for name in ("window", "variance", "resolution")}
    has_means, d = bool(model.rates or model.angles), n_located(model, view)
    stated["family"] = isinstance(model.family, StudentT)
    stated["slopes"] = isinstance(model.slopes, Slopes) and not has_means
    stated["a DPP for locations"] = bool(repulsion_of(model)) and not d
    if given := [name for name, is_given in stated.items() if is_given]:
        found = "none of them is normal" if view.apart else "every response is categorical"
        raise InputError(
            f"The model has {given[0]}, which needs a numeric response, and {found}. "
            "Leave it out. The prior of K is set by locations=IndependentNormal(n_components=...)."
        )
    if has_means:
        weights, slopes = _covariate_parts(model, view)
    else:
        weights = model.weights or (Softmax() if view.x_names else Dirichlet())
        weights, slopes = weights.resolve(view, model.standardize), None
    n_components = getattr(model.locations, "n_components", None) or Poisson(EXPECTED_CLASSES)
    locations = IndependentNormal(n_components=n_components if weights.finite else None)
    return replace(model, locations=_locations(model, d) if d else locations, weights=weights, slopes=slopes)


def _rates(prior: NegativeBinomial | None, view: View) -> NegativeBinomial | None:
    if not (names := view.of_kind("count")):
        if prior:
            raise InputError('rates needs a count; pass Data(y, kinds={"visits": "count"}).')
        return None
    prior = replace(prior or NegativeBinomial(), columns=names)
    if prior.window is not None:
        return replace(prior, window=_plain(checks.window(prior.window, len(names))))
    counts = view.given.response[:, list(view.places(names))]
    return replace(prior, window=_plain(window_of_rates(counts, view.exposures(names))))


def _angles(prior: VonMises | None, view: View) -> VonMises | None:
    if not (names := view.of_kind("angle")):
        if prior:
            raise InputError('angles needs an angle; pass Data(y, kinds={"bearing": "angle:360"}).')
        return None
    prior = replace(prior or VonMises(), columns=names)
    if prior.resolution is not None:
        return prior
    periods = np.array([view.kinds[name].period for name in names])
    y = view.given.response[:, list(view.places(names))]
    own = (Margin.of(column, view.counts) for column in (y % periods).T)
    steps = [margin.rounding_step() if len(margin.values) > 1 else 0 for margin in own]
    return replace(prior, resolution=_plain(np.clip(steps, 1e-4 * periods, periods / 8)))


def _stretched_steps(view: View) -> Float[np.ndarray, " d"]:
    """A scale widens the rounding step most at the lowest value on which rows heap."""
    steps = np.zeros(view.d)
    for j, scale in enumerate(view.scale_of):
        if scale:
            is_exact = ~view.observed.is_hidden[:, j]
            margin = Margin.of(view.given.response[is_exact, view.normal[j]], view.counts[is_exact])
            if len(heaps := margin.values[margin.counts >= HEAP_ROWS]):
                steps[j] = margin.rounding_step() * scale.slope(heaps[0])
    return steps


def needs_spread(model: Model) -> bool:
    """Whether a default takes its scale from the responses, so that a constant one cannot be fitted."""
    locations = _locations(model, 1)
    reach = locations.sd if isinstance(locations, IndependentNormal) else model.window
    return model.variance is None or reach is None


def _locations(model: Model, d: int) -> Any:
    return model.locations or (default_repulsion(d) if is_finite(model) else IndependentNormal())


def _covariate_parts(model: Model, view: View) -> tuple[WeightsPrior, Slopes | None]:
    """Covariates drive both parts, unless just one of them is named as using them."""
    weights, slopes = model.weights, model.slopes
    if weights is None:
        weights = (
            Softmax(local=True) if view.data.columns() and not isinstance(slopes, Slopes) else Dirichlet()
        )
    if isinstance(slopes, str):
        slopes = Slopes() if view.data.columns() and not (model.weights and weights.uses_covariates) else None
    return weights.resolve(view, model.standardize), slopes and slopes.resolve(view)


def _reach(view: View, slopes: Slopes | None, centred: bool) -> Float[np.ndarray, "value d"]:
    """Values that locations should reach: the responses, and with slopes their intercepts too."""
    y = view.observed.telling
    if slopes is None:
        return y
    x = view.x[:, list(slopes.covariates(view))]
    mean, sd = moments(x, view.counts)
    design, fitted = np.column_stack([np.ones(view.n), (x - mean) / sd]), []
    for column in y.T:
        roots = np.sqrt(view.counts) * ~np.isnan(column)
        centred_column = np.nan_to_num(column - np.nanmean(column))
        fitted.append(np.linalg.lstsq(roots[:, None] * design, roots * centred_column)[0][1:])
    return np.vstack([y, y - (x - mean * centred) / sd @ np.transpose(fitted)])


def _window_for(
    view: View, window: checks.Numbers, low: np.ndarray, high: np.ndarray
) -> Float[np.ndarray, "d 2"]:
    bounds = checks.window(window, view.d)
    for name, (start, end), least, most in zip(view.y_names, bounds, low, high, strict=True):
        if end < least or start > most:
            raise InputError(
                f"window ({start:g}, {end:g}) misses the range of {name}, {least:g} to {most:g}; give it "
                "in the data's own units with a margin round the data, or leave it out."
            )
    return bounds


def _require_spread(view: View, prior: str) -> None:
    for name, column in zip(view.y_names, view.response.T, strict=True):
        if (value := np.nanmin(column)) == np.nanmax(column):
            cause = "has a single row" if view.total == 1 else f"is constant (every value is {value:g})"
            raise InputError(
                f"The response {name} {cause}, so the data give no scale for default priors; check the data, "
                f"or state the priors, starting with Model({prior})."
            )


def _least_spread(view: View) -> tuple[float, Bool[np.ndarray, " d"]]:
    """The standardised responses' least spread in any direction, over their most; and the collinear ones."""
    if view.n <= view.d:
        return 0.0, np.zeros(view.d, bool)
    complete = ~np.isnan(table := view.observed.telling).any(axis=1)
    rows = complete if complete.sum() > 2 * view.d else np.ones(view.n, bool)
    y, counts = table[rows], view.counts[rows]
    for column, whole in zip(y.T, table.T, strict=True):  # in place, since the table may be long
        mean, spread = moments(whole[:, None], view.counts)
        column[:] = np.nan_to_num((column - mean) / spread)
        column[:] = np.sqrt(counts) * (column - np.average(column, weights=counts))
    _, singular, directions = np.linalg.svd(np.linalg.qr(y, "r"), False)
    is_collinear = (np.abs(directions[singular < 1e-4 * singular[0]]) > 0.01).any(axis=0)
    return float(singular[-1] / singular[0]), is_collinear


def _plain(per_response: np.ndarray) -> checks.Numbers:
    """Tuples, without the response axis if there is only one."""
    return checks.as_tuples((per_response[0] if len(per_response) == 1 else per_response).tolist())
