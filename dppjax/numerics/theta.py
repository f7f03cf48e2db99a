"""Products of Jacobi's θ(b, t) = Σ_j exp(-b j²) cos(2πjt), for the determinant of a Gaussian spectrum.

For a large b that series is a short polynomial in cos(2πt). For a small one, Poisson summation gives a sum of
bumps exp(-π²(t - j)² / b), of which the nearest two are enough.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.numerics.code_paths import for_gpu
from dppjax.numerics.determinant import chains_last, log_det_from_pairs, over_pairs, squared_sine
from dppjax.numerics.hints import stored
from dppjax.numerics.linalg import product
from dppjax.numerics.sums import fold

# Below this b the third bump is lost in rounding, and above it so are the terms beyond that degree.
NARROW, DEGREE = 0.265, 11
ROUNDINGS = 6  # in one θ, at most


@chains_last
def log_det_of_thetas(
    decay: Float[Array, " chain"],
    heights: Float[Array, "order chain"],
    points: Float[Array, "capacity d chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    """Of C(t) = Σ_m height_m Π_i θ(m · decay, t_i) / θ(m · decay, 0)."""
    decays = jnp.arange(1.0, 1 + len(heights))[:, None] * decay[None]
    coefficients = stored(_coefficients(jnp.maximum(decays, NARROW)))
    covariances = over_pairs(partial(_covariances, decays, coefficients, heights), points, mask)
    roundings = jnp.full_like(decay, 4 + ROUNDINGS * points.shape[1])
    return log_det_from_pairs(covariances, heights.sum(axis=0), roundings, mask)


def _covariances(
    decays: Float[Array, "order chain"],
    coefficients: Float[Array, "power order chain"],
    heights: Float[Array, "order chain"],
    lags: Float[Array, "pair d chain"],
) -> Float[Array, "pair chain"]:
    lags = jnp.moveaxis(lags, 1, 0)
    is_narrow, cosines = decays < NARROW, stored(1 - 2 * squared_sine(lags))
    if for_gpu():
        bumps = _bumps(decays[:, None, None], lags[None])
        series = _polynomial(coefficients[:, :, None, None], cosines[None])
        return (heights[:, None] * jnp.where(is_narrow[:, None, None], bumps, series).prod(axis=1)).sum(
            axis=0
        )

    def add_narrow(order: Array, total: Array) -> Array:
        height = jnp.where(is_narrow[order], heights[order], 0)
        return total + height[None] * math.prod(stored(_bumps(decays[order][None, None], lags)))

    series = stored(_polynomial(coefficients[:, None, :, None], cosines[:, None]))
    total = fold(lax.add, jnp.where(is_narrow, 0, heights)[:, None] * math.prod(series))
    return lax.fori_loop(np.int32(0), is_narrow.any(axis=1).sum(dtype=np.int32), add_narrow, total)


def _coefficients(decays: Float[Array, "order chain"]) -> Float[Array, "power order chain"]:
    """Of θ(b, t) / θ(b, 0) in powers of cos(2πt). Their sizes add up to 2 at most, so little cancels."""
    degrees = jnp.arange(DEGREE + 1.0)[:, None]
    terms = stored(jnp.where(degrees > 0, 2, 1) * jnp.exp(-(degrees**2) * decays.reshape(1, -1)))
    # Whole numbers, so 32 bits hold them exactly.
    chebyshev = np.zeros((DEGREE + 1, DEGREE + 1), np.float32)
    for j in range(DEGREE + 1):
        chebyshev[: j + 1, j] = np.polynomial.chebyshev.cheb2poly([0] * j + [1])
    sums = product(jnp.asarray(chebyshev).astype(terms.dtype), terms)
    return (sums / terms.sum(axis=0, keepdims=True)).reshape(-1, *decays.shape)


def _polynomial(coefficients: Array, at: Array) -> Array:
    value = coefficients[-1]
    for power in reversed(range(DEGREE)):
        value = value * at + coefficients[power]
    return value


def _bumps(decay: Array, lags: Array) -> Array:
    sharpness = -(math.pi**2) / decay
    return jnp.exp(sharpness * lags**2) + jnp.exp(sharpness * (1 - jnp.abs(lags)) ** 2)
