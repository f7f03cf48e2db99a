"""Products of Jacobi's θ(b, t) = Σ_j exp(-b j²) cos(2πjt), for the determinant of a Gaussian spectrum.

Jacobi's triple product gives θ(b, t) / θ(b, 0) = Π_{n≥0} (1 - sin²(πt) / cosh²((n + ½) b)). For a small b
that needs many factors, but Poisson summation then gives a sum of bumps exp(-π²(t - j)² / b).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.numerics.determinant import chains_last, log_det_from_pairs, pair_lags, squared_sine
from dppjax.numerics.forms import for_gpu

# A factor of the triple product rounds to 1 once (n + ½) b passes this.
LAST_FACTOR = 20
FACTORS_PER_PASS = 4
# Below this b the Gaussian's other images, at least 1/2 away, are lost in rounding.
NARROW = 0.06
# With no loop: images within this distance serve below that b, and the first factors above it.
IMAGES, BROAD = 2, 1.6


@chains_last
def log_det_of_thetas(
    decay: Float[Array, " chain"],
    heights: Float[Array, "order chain"],
    points: Float[Array, "capacity d chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    """Of C(t) = Σ_m height_m Π_i θ(m · decay, t_i) / θ(m · decay, 0)."""
    lags, orders = jnp.moveaxis(pair_lags(points), 1, 0), jnp.arange(1.0, 1 + len(heights))
    squared_sines, squared_distances = squared_sine(lags), jnp.sum(lags**2, axis=0)

    def add_order(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        order, height = term
        return total + height[None] * _theta_ratio(order * decay, squared_sines, squared_distances), None

    if for_gpu():
        ratios = _written_out((orders[:, None] * decay[None])[:, None, None], lags[None], squared_sines[None])
        covariances = (heights[:, None] * ratios.prod(axis=1)).sum(axis=0)
    else:
        covariances, _ = lax.scan(add_order, jnp.zeros_like(squared_distances), (orders, heights))
    # The roundings of the factors add like a random walk.
    roundings = 4 + len(lags) * (2 + jnp.sqrt(LAST_FACTOR / jnp.maximum(decay, NARROW)))
    return log_det_from_pairs(covariances, heights.sum(axis=0), roundings, mask)


def _written_out(decay: Array, lags: Array, squared_sines: Array) -> Array:
    """θ(b, t) / θ(b, 0) by both series, each to a fixed length."""

    def bumps(at: Array | float) -> Array:
        images = range(-IMAGES, IMAGES + 1)
        return jnp.asarray(sum(jnp.exp(-((math.pi * (at - j)) ** 2) / decay) for j in images))

    factors = (1 - _slope(n, decay) * squared_sines for n in range(math.ceil(LAST_FACTOR / BROAD - 0.5)))
    return jnp.where(decay < BROAD, bumps(lags) / bumps(0.0), math.prod(factors))


def _slope(n: Array | int, decay: Array) -> Array:
    """1 / cosh²((n + ½) b)."""
    power = jnp.exp(-(2 * n + 1) * decay)
    return 4 * power / (1 + power) ** 2


def _theta_ratio(
    decay: Float[Array, " chain"],
    squared_sines: Float[Array, "d pair chain"],
    squared_distances: Float[Array, "pair chain"],
) -> Float[Array, "pair chain"]:
    """Π_i θ(b, t_i) / θ(b, 0): a Gaussian bump for a small b, and the triple product for any other."""
    narrow = decay < NARROW
    bump = lax.cond(
        narrow.any(),
        lambda: jnp.exp(jnp.where(narrow, -(math.pi**2) / decay, 0)[None] * squared_distances),
        lambda: jnp.ones_like(squared_distances),
    )
    decay = jnp.where(decay >= NARROW, decay, jnp.inf)
    # The chain that needs most factors sets their number. For the others the extra ones are exactly 1.
    n_factors = LAST_FACTOR / decay.min() - 0.5

    def slopes_from(first: Array) -> Array:
        return _slope((first + np.arange(float(FACTORS_PER_PASS)))[:, None], decay[None])

    def multiply(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, slopes, product = carry
        for axis in range(len(squared_sines)):
            product *= math.prod(1 - slopes[n : n + 1] * squared_sines[axis] for n in range(FACTORS_PER_PASS))
        return first + FACTORS_PER_PASS, slopes_from(first + FACTORS_PER_PASS), product

    first = jnp.zeros_like(n_factors)
    return lax.while_loop(lambda carry: carry[0] < n_factors, multiply, (first, slopes_from(first), bump))[2]
