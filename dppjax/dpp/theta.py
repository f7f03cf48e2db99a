"""The Gaussian spectral density φ(k) = c exp(-a²‖k‖²) on the whole lattice, at a cost linear in d.

Let θ(b, t) = Σ_j exp(-b j²) cos(2πjt). Each power of φ is a product over the axes, so a polynomial
φ / (1 - φ) = Σ_m p_m φ^m, whose integral gives -log(1 - φ) = Σ_m p_m φ^m / m, makes

    C(t) = Σ_m p_m c^m Π_i θ(m a², t_i)        D = Σ_m p_m c^m θ(m a², 0)^d / m
"""

import math
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from dppjax.dpp.spectra import Kernel, log_expm1
from dppjax.numerics.theta import log_det_of_thetas
from dppjax.numerics.trees import pytree

MIN_PEAK, MAX_PEAK = 1e-4, 0.99
# The polynomial's relative error in every eigenvalue of C. It moves log det C by at most K times this.
SERIES_ERROR = 1e-8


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
        return log_det_of_thetas(kernel.weights[0], kernel.weights[1:], points, mask)
