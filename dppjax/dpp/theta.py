"""The Gaussian spectral density φ(k) = c exp(-a²‖k‖²) on the whole lattice, at a cost linear in d.

Let θ(b, t) = Σ_j exp(-b j²) cos(2πjt). Each power of φ is a product over the axes, so a polynomial
φ / (1 - φ) = Σ_m p_m φ^m, whose integral gives -log(1 - φ) = Σ_m p_m φ^m / m, makes

    C(t) = Σ_m p_m c^m Π_i θ(m a², t_i)        D = Σ_m p_m c^m θ(m a², 0)^d / m

Jacobi's triple product gives θ(b, t) / θ(b, 0) = Π_{n≥0} (1 - sin²(πt) / cosh²((n + ½) b)). For a small
b that needs many factors, but Poisson summation then gives exp(-π²t² / b).
"""

import math
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.dpp.spectra import Kernel, log_expm1
from dppjax.numerics.determinant import chains_last, log_det_from_pairs, pair_lags, squared_sine
from dppjax.numerics.trees import pytree

MIN_PEAK, MAX_PEAK = 1e-4, 0.99
# The polynomial's relative error in every eigenvalue of C. It moves log det C by at most K times this.
SERIES_ERROR = 1e-8
# A factor of the triple product rounds to 1 once (n + ½) b passes this.
LAST_FACTOR = 20
FACTORS_PER_PASS = 4
# Below this b the Gaussian's other images, at least 1/2 away, are lost in rounding.
NARROW = 0.06


def _series(peak: float) -> Float[np.ndarray, " order"]:
    """p_m c^m from m = 1, for the polynomial φ (1 - r(φ)) / (1 - φ) with r(1) = 1 and r small on [0, c]."""
    if peak > 0.5:
        # r = φ^M, the geometric series. Here the terms of the shorter one below would cancel.
        return peak ** np.arange(1, 1 + math.ceil(math.log(SERIES_ERROR) / math.log(peak)))
    degree = math.ceil(math.acosh(1 / SERIES_ERROR) / math.acosh(3))
    residual = np.polynomial.Chebyshev.basis(degree, domain=[0, 0.5]).convert(kind=np.polynomial.Polynomial)
    sums = np.cumsum(residual.coef, dtype=float)
    return (1 - sums[:-1] / sums[-1]) * peak ** np.arange(1, 1 + degree)


def _log_theta_at_zero(decay: Float[Array, " order"]) -> Float[Array, " order"]:
    """θ(b, 0) = √(π/b) θ(π²/b, 0), and at the larger of the two arguments three terms are enough."""
    term = jnp.exp(-jnp.maximum(decay, math.pi**2 / decay))
    return jnp.log1p(2 * (term + term**4 + term**9)) + jnp.log(jnp.maximum(math.pi / decay, 1)) / 2


@pytree
class ThetaSpectrum:
    """The kernel's weights are a², and then p_m c^m θ(m a², 0)^d for each m."""

    peak: Float[Any, ""]
    series: Float[Any, " order"]
    d: int = field(metadata={"static": True})

    @classmethod
    def of(cls, peak: float, d: int) -> "ThetaSpectrum":
        return cls(np.asarray(peak), _series(peak), d)

    def kernel(self, rho: Float[Array, ""], nu: Float[Array, ""], nu_index: Any) -> Kernel:
        orders = jnp.arange(1, 1 + len(self.series), dtype=rho.dtype)
        decay = math.pi * (self.peak / rho) ** (2 / self.d)
        heights = self.series * jnp.exp(self.d * _log_theta_at_zero(orders * decay))
        return Kernel(jnp.append(decay, heights), log_expm1(jnp.sum(heights / orders)))

    def log_det(
        self, kernel: Kernel, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
    ) -> Float[Array, ""]:
        return _log_det(kernel.weights[0], kernel.weights[1:], points, mask)


@chains_last
def _log_det(
    decay: Float[Array, " chain"],
    heights: Float[Array, "order chain"],
    points: Float[Array, "capacity d chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    lags = jnp.moveaxis(pair_lags(points), 1, 0)
    squared_sines, squared_distances = squared_sine(lags), jnp.sum(lags**2, axis=0)

    def add_order(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        order, height = term
        return total + height[None] * _theta_ratio(order * decay, squared_sines, squared_distances), None

    orders = jnp.arange(1.0, 1 + len(heights))
    covariances, _ = lax.scan(add_order, jnp.zeros_like(squared_distances), (orders, heights))
    # The roundings of the factors add like a random walk.
    roundings = 4 + len(lags) * (2 + jnp.sqrt(LAST_FACTOR / jnp.maximum(decay, NARROW)))
    return log_det_from_pairs(covariances, heights.sum(axis=0), roundings, mask)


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
        power = jnp.exp(-(2 * (first + np.arange(float(FACTORS_PER_PASS))) + 1)[:, None] * decay[None])
        return 4 * power / (1 + power) ** 2

    def multiply(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, slopes, product = carry
        for axis in range(len(squared_sines)):
            product *= math.prod(1 - slopes[n : n + 1] * squared_sines[axis] for n in range(FACTORS_PER_PASS))
        return first + FACTORS_PER_PASS, slopes_from(first + FACTORS_PER_PASS), product

    first = jnp.zeros_like(n_factors)
    return lax.while_loop(lambda carry: carry[0] < n_factors, multiply, (first, slopes_from(first), bump))[2]
