"""Normal and logistic laws."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics import elliptical
from dppjax.numerics.code_paths import for_gpu
from dppjax.numerics.hints import in_one_loop, stored
from dppjax.numerics.linalg import (
    MOST_WRITTEN,
    combine,
    log_det_triangular,
    product,
    transpose,
    triangular_squares,
)
from dppjax.numerics.sums import FLOOR, fold, larger, short_sum


def log_normal(
    value: Float[Array, "*stack d"],
    mean: Float[Array, "*#stack d"] | float,
    sd: Float[Array, "*#stack d"] | float,
) -> Float[Array, "*stack"]:
    return -short_sum(((value - mean) / sd) ** 2 / 2 + jnp.log(sd * math.sqrt(2 * math.pi)))


def log_scale_mixture(
    squares: Float[Array, "*stack"], size: Array | int, shape: Float[Array, ""], scale: Float[Array, ""]
) -> Float[Array, "*stack"]:
    """The log mean of v^(-size / 2) exp(-squares / 2v) under v ~ InverseGamma(shape, scale)."""
    log_gammas = lgamma(shape + size / 2) - lgamma(shape)
    return log_gammas - size / 2 * jnp.log(scale) - (shape + size / 2) * jnp.log1p(squares / (2 * scale))


def log_matrix_normal(
    row_whitened: Float[Array, "*stack p d"],
    log_det_rows: Float[Array, "*#stack"],
    whitener: Float[Array, "*stack d d"],
) -> Float[Array, "*stack"]:
    """log N(M | 0, U ⊗ Σ), given U^(-1/2)·M and log det U^(-1/2)."""
    p, d = row_whitened.shape[-2:]
    if p == 0:
        return jnp.zeros((), whitener.dtype)
    squares = (product(row_whitened, transpose(whitener)) ** 2).sum((-2, -1))
    return d * log_det_rows + p * log_det_triangular(whitener) - (squares + p * d * math.log(2 * math.pi)) / 2


def residuals(
    y: Float[Array, "d n"],
    x: Float[Array, "p n"],
    location: Float[Array, "*stack d"],
    slopes: Float[Array, "*stack p d"],
) -> Float[Array, "*stack d n"]:
    centred = y - stored(location)[..., None]
    return centred - combine(transpose(slopes), x) if len(x) else centred


def log_elliptical(
    squares: Float[Array, "*stack n"], log_factor: Float[Array, "*stack"], size: int, df: Array | None
) -> Float[Array, "*stack n"]:
    """A normal or Student log density at those squared distances, plus a term such as log det Σ^(-1/2)."""
    height = stored(log_factor + elliptical.log_peak(size, df, jnp))
    return larger(height[..., None] - elliptical.log_fall(squares, size, df, jnp), FLOOR / 1e6)


def squared_distances(
    y: Float[Array, "d n"],
    x: Float[Array, "p n"],
    location: Float[Array, "*stack d"],
    slopes: Float[Array, "*stack p d"],
    whitener: Float[Array, "*stack d d"],
) -> Float[Array, "*stack n"]:
    """Mahalanobis's, from μ + γᵀx."""
    if for_gpu() or not 1 < len(y) <= MOST_WRITTEN:
        return fold(jax.lax.add, whitened_residuals(y, x, location, slopes, whitener) ** 2)
    if len(x):
        rows = list(jnp.moveaxis(stored(residuals(y, x, location, slopes)), -2, 0))
    else:  # a column at a time, so that no array of residuals is made
        rows = [own - mean for own, mean in zip(y, jnp.split(stored(location), len(y), -1), strict=True)]
    return triangular_squares(stored(whitener), rows)


def whitened_residuals(
    y: Float[Array, "d n"],
    x: Float[Array, "p n"],
    location: Float[Array, "*stack d"],
    slopes: Float[Array, "*stack p d"],
    whitener: Float[Array, "*stack d d"],
) -> Float[Array, "d *stack n"]:
    if (len(y) <= 6) if for_gpu() else (len(y) <= 4 and not len(x)):
        scaled = product(stored(whitener), residuals(y, x, location, slopes))
    else:  # one product with the data, which all components and chains share
        loadings = jnp.concatenate([whitener, -product(whitener, transpose(slopes))], -1)
        scaled = combine(loadings, jnp.concatenate([y, x])) - stored(product(whitener, location[..., None]))
    return jnp.moveaxis(scaled, -2, 0)


def sigmoid(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return stored(jax.nn.sigmoid(values))


def log1p(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return in_one_loop(jnp.log1p, values)


def logit(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return in_one_loop(jax.scipy.special.logit, values)


def log_logistic(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return in_one_loop(lambda size: -size - 2 * jnp.log(1 + jnp.exp(-size)), jnp.abs(values))


def lgamma(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Γ of positive values. For negative ones XLA's own needs a sine, which keeps it from vectorising."""

    def by_stirling(values: Array) -> Array:
        shifted = values + 4  # from there on, three terms of the series are enough for float32
        inverse = 1 / shifted
        series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
        steps = values * inverse * ((values + 1) * inverse) * ((values + 2) * inverse) * (1 - inverse)
        return (values - 0.5) * jnp.log(shifted) - shifted + series - jnp.log(steps / math.sqrt(2 * math.pi))

    return in_one_loop(by_stirling, values) if values.dtype == jnp.float32 else jax.lax.lgamma(values)


def log_factorial(count: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return lgamma(count + 1)
