"""From a model and data in the user's units to the sampler's standardised target, and back.

The change of units is made here, in float64, so that float32 chains never see the data's scale or offset.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from dppjax import checks
from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.errors import InputError
from dppjax.model import priors
from dppjax.model.margins import Margin, moments
from dppjax.model.model import Model, n_located, other_priors
from dppjax.numerics.blanks import blank_columns
from dppjax.numerics.boxes import OPEN
from dppjax.numerics.trees import in_type
from dppjax.parts import dirichlet, independent, repulsive, softmax, sticks  # noqa: F401, they register
from dppjax.parts.families import angles, categories, counts, curves  # noqa: F401
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.families.exponential import build_family
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.families.shared import SharedFamily
from dppjax.parts.families.tails import StudentTails
from dppjax.parts.observation import Complete, Observation
from dppjax.parts.observations.blanks import WithBlanks
from dppjax.parts.observations.errors import WithErrors
from dppjax.parts.observations.intervals import WithIntervals
from dppjax.parts.roles import Hyperprior, build_locations, build_weights
from dppjax.parts.state import Scales
from dppjax.parts.target import HELD, StatedCount, Target
from dppjax.parts.units import Units, sampled_units


def build_target(model: Model, view: View, dtype: Any) -> tuple[Target, Scales]:
    """The target of a model whose defaults are filled in."""
    view = sampled_units(view)
    mean, sd = moments(view.x, view.counts)
    centre = mean * (model.standardize & ~np.isin(view.x_names, list(view.source.exposures.values())))
    # Priors are stated for `covariates`.
    step = np.where(model.standardize & (np.ptp(view.x, axis=0) > 0), sd, 1)
    covariates = (view.x - centre) / step
    x, slope_map, slope_mean, slope_root, slope_prior = _slopes(
        None if view.subjects else model.slopes, view, covariates, step
    )
    weights, design = build_weights(model.weights, view, covariates, step)

    response = view.response - (view.x - centre)[:, : len(slope_mean)] @ slope_mean
    origin, unit = _origin_and_unit(model, [Margin.of(column, view.counts) for column in response.T])
    response -= origin
    response /= unit
    observed, others = view.observed, [build_family(own, view) for own in other_priors(model)]
    units = Units.of(response, x, design.columns, view.counts, {own.name: found for own, found in others})
    d, blocks = n_located(model, view), [own for own, _ in others]
    locations: Any = build_locations(model.locations, model.window, origin, unit, d)
    for place, block in enumerate(blocks):
        if getattr(block, "n_repelled", 0) and d > view.d:
            locations = replace(locations, other=(block.name, block.n_repelled))
        elif getattr(block, "n_repelled", 0):
            blocks[place] = replace(block, n_repelled=0)
    numeric = _numeric(model, unit, slope_root, slope_prior) if view.d else None
    family = Blocks(numeric, tuple(blocks))
    target = Target(units, locations, weights, family, _observation(observed, unit))
    if model.n_components:
        target = target._replace(stated=StatedCount(np.int32(model.n_components), HELD))
    if view.d:
        _check_range(target, dtype)
    log_jacobian = -(view.counts @ observed.has_density) @ np.log(unit)
    factors = {"variance_scale": unit**2}
    scales = Scales(
        origin, unit, centre, design.to_user, slope_map, slope_mean, log_jacobian, factors, design.trends
    )
    return in_type(target, dtype), scales


def _numeric(model: Model, unit: np.ndarray, slope_root: np.ndarray, slope_prior: Hyperprior) -> NormalFamily:
    rounding = (checks.one_each("resolution", model.resolution, len(unit), "responses") / unit) ** 2 / 12
    tails: Any = None
    if isinstance(model.family, priors.StudentT):
        df: Any = model.family.df
        is_learnt = isinstance(df, priors.Gamma)
        tails = (0.0, Hyperprior(True, df.shape, df.rate)) if is_learnt else (df, Hyperprior(False, 1.0, 1.0))
    slope_law = slope_root, np.linalg.inv(slope_root), slope_prior
    diagonal = model.covariance == "diagonal" and len(unit) > 1
    fields: Any = (
        *_variance(model.variance, unit),
        *slope_law,
        rounding,
        tails and StudentTails(*tails),
        diagonal,
    )
    return (SharedFamily if getattr(model.variance, "shared", False) else NormalFamily)(*fields)


def _observation(observed: Observed, unit: Float[np.ndarray, " d"]) -> Observation:
    if observed.errors is not None:
        covariances, roots = (
            np.moveaxis(own, 0, 2)
            for own in (observed.errors / np.outer(unit, unit), observed.error_roots / unit)
        )
        return WithErrors(covariances, roots, ~np.isnan(observed.y.T))
    if not observed.is_hidden.any():
        return Complete()
    if not observed.is_interval.any():
        return WithBlanks(blank_columns(observed.is_hidden))
    shares = observed.is_hidden.mean(axis=0)
    order = np.argsort(-shares, kind="stable")
    hiding, is_blank = order[: np.count_nonzero(shares)], np.isnan(observed.y)
    ends = np.where(is_blank, -np.inf, observed.below), np.where(is_blank, np.inf, observed.above)
    return WithIntervals(order, *(np.clip(end / unit, -OPEN, OPEN)[:, hiding].T for end in ends))


def _check_range(target: Target, dtype: Any) -> None:
    """Squares of these must fit in the float type, with room to spare."""
    limit = float(np.finfo(dtype).max) ** (1 / 3)
    variances = np.diag(target.family.located.scale)
    sizes = {
        "The response has values": target.units.y,
        "window, or the prior of the locations, is": [target.locations.centre, target.locations.spread],
        "variance has a scale": np.sqrt([variances, 1 / variances]),
    }
    for subject, values in sizes.items():
        if not np.abs(np.asarray(values)).max() < limit:
            raise InputError(
                f"{subject} more than {limit:.0e} times off the spread of most of the data, which is beyond "
                f"{np.dtype(dtype).name}. Check the units and outliers, or pass dtype='float64'."
            )


def _origin_and_unit(model: Model, margins: list[Margin]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([margin.median() for margin in margins]), _unit(model, margins)


def _unit(model: Model, margins: list[Margin]) -> Float[np.ndarray, " d"]:
    if not margins:
        return np.ones(0)
    spread = np.array([margin.bulk_range() for margin in margins]) / 4
    if model.window is not None:
        stated = np.ptp(model.window, axis=-1)
    else:
        assert isinstance(model.locations, priors.IndependentNormal)
        stated = checks.one_each("IndependentNormal's sd", model.locations.sd, len(spread), "responses")
    return np.where(spread > 0, spread, stated / 4)


def _variance(prior: Any, unit: Float[np.ndarray, " d"]) -> tuple[Any, Any, Hyperprior]:
    d = len(unit)
    fixed = Hyperprior(False, 1.0, np.ones(d))
    if isinstance(prior, priors.InverseWishart):
        if prior.df <= d - 1:
            raise InputError(
                f"InverseWishart's df is {prior.df:g}; with {d} responses pass more than {d - 1}."
            )
        scale = checks.square("InverseWishart's scale", prior.scale, d, "responses")
        return (prior.df - d + 1) / 2, scale / np.outer(unit, unit), fixed
    if isinstance(prior.scale, priors.Gamma):
        rate = checks.one_each("The rate of the variances' scale", prior.scale.rate, d, "responses") * unit**2
        return prior.shape, np.diag(2 * prior.scale.shape / rate), Hyperprior(True, prior.scale.shape, rate)
    scale = checks.one_each("InverseGamma's scale", prior.scale, d, "responses")
    return prior.shape, np.diag(2 * scale / unit**2), fixed


def _slopes(prior: Any, view: View, covariates: np.ndarray, step: np.ndarray) -> tuple[Any, ...]:
    """The scaled covariates, `slope_map`, `slope_mean`, the root of Λ₀ and the prior of λ."""
    fixed = Hyperprior(False, 1.0, 1.0)
    if prior is None:
        return covariates[:, :0], np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((0, 0)), fixed
    columns = list(prior.covariates(view))
    x, p = covariates[:, columns], len(columns)
    average, sd = moments(x, view.counts)
    size = np.hypot(average, sd)
    to_user = np.eye(len(step))[:, columns] / step[:, None]
    mean = to_user @ checks.one_each("Slopes' mean", prior.mean, p, "covariates")
    if isinstance(prior.covariance, priors.InverseGamma):
        root = np.diag(1 / sd)
        hyperprior = Hyperprior(True, prior.covariance.shape, prior.covariance.scale)
    else:
        root = np.linalg.cholesky(checks.square("Slopes' covariance", prior.covariance, p, "covariates"))
        hyperprior = fixed
    return x / size, to_user / size, mean[:, None], size[:, None] * root, hyperprior
