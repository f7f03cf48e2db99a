"""From a model and data in the user's units to the sampler's standardised target, and back.

The change of units is made here, in float64, so that float32 chains never see the data's scale or offset.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from dppjax.data import Data
from dppjax.dpp import Spectral
from dppjax.errors import InputError
from dppjax.model import checks, counts, priors
from dppjax.model.defaults import bulk_range
from dppjax.model.family import Hyperprior, NormalFamily
from dppjax.model.locations import IndependentLocations, Locations, RepulsiveLocations
from dppjax.model.model import Model
from dppjax.model.rows import Rows
from dppjax.model.target import Averages, Target
from dppjax.model.weights import DirichletWeights, SoftmaxWeights, StickWeights, Weights

TYPICAL_ROWS = 32


class Units(NamedTuple):
    """The affine maps from the sampler's coordinates to the user's."""

    origin: Float[np.ndarray, " d"]
    unit: Float[np.ndarray, " d"]
    centre: Float[np.ndarray, " covariate"]
    logit_map: Float[np.ndarray, "q 1+weight_covariate"]  # to the intercept and the slopes of a log weight
    slope_map: Float[np.ndarray, "mean_covariate p"]
    slope_mean: Float[np.ndarray, "mean_covariate 1"]  # γ₀
    log_jacobian: float  # of the likelihood


def standardise(model: Model, data: Data, n_rows: int, dtype: Any) -> tuple[Target, Units]:
    """The target of a model whose defaults are filled in, with the rows padded to `n_rows`."""
    centre = data.x.mean(axis=0) * model.standardize
    # Priors are stated for `covariates`.
    step = np.where(model.standardize & (np.ptp(data.x, axis=0) > 0), data.x.std(axis=0), 1)
    covariates = (data.x - centre) / step
    x, slope_map, slope_mean, slope_root, slope_prior = _slopes(model.slopes, data, covariates, step)
    weights, design, logit_map = _weights(model.weights, data, covariates, step)

    response = data.response - (data.x - centre)[:, : len(slope_mean)] @ slope_mean
    origin, unit = np.median(response, axis=0), _unit(model, response)
    shape, scale, scale_prior = _variance(model.variance, unit)
    resolution = checks.one_each("resolution", model.resolution, data.d, "responses")

    def pad(values: np.ndarray) -> np.ndarray:
        return np.pad(values.T, [(0, 0), (0, n_rows - data.n)], mode="edge")

    parts: Any = (
        pad((response - origin) / unit),
        pad(x),
        pad(design) if isinstance(weights, SoftmaxWeights) else design,
        1.0 * (np.arange(n_rows) < data.n),
        (resolution / unit) ** 2 / 12,
    )
    diagonal = model.covariance == "diagonal" and data.d > 1
    whitener: Any = np.linalg.inv(slope_root)
    family = NormalFamily(shape, scale, scale_prior, slope_root, whitener, slope_prior, diagonal)
    target = Target(Rows(*parts), _locations(model, origin, unit), weights, family, _averages(x, design))
    units = Units(origin, unit, centre, logit_map, slope_map, slope_mean, -data.n * np.log(unit).sum())
    _check_range(target, dtype)
    return jax.tree.map(lambda leaf: _cast(leaf, dtype), target), units


def _averages(x: Float[np.ndarray, "n p"], design: Float[np.ndarray, "#n q"]) -> Averages:
    centred = np.broadcast_to(design - design.mean(axis=0), (len(x), design.shape[1]))
    slopes = np.linalg.lstsq(x - x.mean(axis=0), centred, rcond=None)[0]
    moments: Any = (x.mean(axis=0), design.mean(axis=0), (design**2).mean(), slopes.T)
    return Averages(*moments)


def _cast(leaf: Any, dtype: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype({"b": bool, "i": np.int32}.get(array.dtype.kind, dtype))


def _check_range(target: Target, dtype: Any) -> None:
    """Squares of these must fit in the float type, with room to spare."""
    limit = float(np.finfo(dtype).max) ** (1 / 3)
    sizes = {
        "The response has values": target.rows.y,
        "window, or the prior of the locations, is": [target.locations.centre, target.locations.spread],
        "variance has a scale": np.sqrt([np.diag(target.family.scale), 1 / np.diag(target.family.scale)]),
    }
    for subject, values in sizes.items():
        if not np.abs(np.asarray(values)).max() < limit:
            raise InputError(
                f"{subject} more than {limit:.0e} times off the spread of most of the data, which is beyond "
                f"{np.dtype(dtype).name}. Check the units and outliers, or pass dtype='float64'."
            )


def _unit(model: Model, response: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    spread = np.array([bulk_range(column) for column in response.T]) / 4
    if model.window is not None:
        stated = np.ptp(model.window, axis=-1)
    else:
        assert isinstance(model.locations, priors.IndependentNormal)
        stated = checks.one_each("IndependentNormal's sd", model.locations.sd, len(spread), "responses")
    return np.where(spread > 0, spread, stated / 4)


def _locations(model: Model, origin: Any, unit: Any) -> Locations:
    prior, d = model.locations, len(unit)
    if isinstance(prior, Spectral):
        low, high = np.atleast_2d(model.window).T
        return RepulsiveLocations(((low + high) / 2 - origin) / unit, (high - low) / 2 / unit, prior.build(d))
    assert prior is not None
    mean = checks.one_each("IndependentNormal's mean", prior.mean, d, "responses")
    sd = checks.one_each("IndependentNormal's sd", prior.sd, d, "responses")
    table: Any = np.zeros(counts.MAX_CAPACITY + 2)
    if prior.n_components is not None:
        table = counts.log_components_prior(prior.n_components) + special.gammaln(1 + np.arange(len(table)))
    return IndependentLocations((mean - origin) / unit, sd / unit, table)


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


def _slopes(prior: Any, data: Data, covariates: np.ndarray, step: np.ndarray) -> tuple[Any, ...]:
    """The scaled covariates, `slope_map`, `slope_mean`, the root of Λ₀ and the prior of λ."""
    fixed = Hyperprior(False, 1.0, 1.0)
    if prior is None:
        return covariates[:, :0], np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((0, 0)), fixed
    columns = list(data.columns(prior.columns))
    x, p = covariates[:, columns], len(columns)
    size = np.sqrt((x**2).mean(axis=0))
    to_user = np.eye(len(step))[:, columns] / step[:, None]
    mean = to_user @ checks.one_each("Slopes' mean", prior.mean, p, "covariates")
    if isinstance(prior.covariance, priors.InverseGamma):
        root = np.diag(1 / x.std(axis=0))
        hyperprior = Hyperprior(True, prior.covariance.shape, prior.covariance.scale)
    else:
        root = np.linalg.cholesky(checks.square("Slopes' covariance", prior.covariance, p, "covariates"))
        hyperprior = fixed
    return x / size, to_user / size, mean[:, None], size[:, None] * root, hyperprior


def _weights(prior: Any, data: Data, covariates: np.ndarray, step: np.ndarray) -> tuple[Weights, Any, Any]:
    """The part, the design and `logit_map`."""
    one = np.ones((1, 1))
    if isinstance(prior, priors.DirichletProcess):
        mass = prior.mass
        if isinstance(mass, priors.Gamma):
            return StickWeights(Hyperprior(True, mass.shape, mass.rate)), one, one
        return StickWeights(Hyperprior(False, mass, 1.0)), one, one
    if isinstance(prior, priors.Dirichlet):
        k, delta = np.maximum(np.arange(counts.MAX_CAPACITY + 2), 1), prior.concentration
        constants: Any = special.gammaln(k * delta) - k * special.gammaln(delta)
        return DirichletWeights(delta, constants), one, one  # type: ignore[arg-type]
    chosen = [0] * prior.intercept + [1 + column for column in data.columns(prior.columns)]
    matrix = np.column_stack([np.ones(data.n), covariates])[:, chosen]
    orthonormal, triangle = np.linalg.qr(matrix)
    design, whitener = orthonormal * np.sqrt(prior.g), triangle / np.sqrt(prior.g)
    mean = whitener @ checks.one_each("Softmax's mean", prior.mean, len(chosen), "columns of X")
    to_user = np.diag(np.append(1, 1 / step))[chosen]
    typical = design[np.linspace(0, data.n - 1, TYPICAL_ROWS).round().astype(int)].T
    return SoftmaxWeights(mean, typical), design, np.linalg.inv(whitener).T @ to_user
