"""The Gaussian spectral density φ(k) = c exp(-a²‖k‖²) on the whole lattice, at a cost linear in d.

With θ(b, t) = Σ_j exp(-b j²) cos(2πjt), expanding φ / (1 - φ) and -log(1 - φ) in powers of φ gives

    C(t) = Σ_{m≥1} c^m Π_i θ(m a², t_i)        D = Σ_{m≥1} c^m θ(m a², 0)^d / m

The sum for θ is short when b is large. When b is small, Poisson summation makes θ a sum of Gaussian bumps
√(π/b) exp(-π²(t - n)²/b), of which only the nearest is above the rounding error.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from dppjax.dpp.spectra import Kernel, log_expm1
from dppjax.dpp.variogram import log_det_from_variogram, sine

MIN_PEAK, MAX_PEAK = 1e-4, 0.99


def _digits(dtype: Any) -> float:
    """-log of the relative size at which terms are dropped."""
    return -math.log(jnp.finfo(dtype).eps)


def _switch(dtype: Any) -> float:
    """The b below which the second-nearest bump, at least 1/2 away, is negligible."""
    return math.pi**2 / (4 * _digits(dtype))


def _harmonics(dtype: Any) -> Float[np.ndarray, " harmonic"]:
    """The j that matter for every b above the switch."""
    return np.arange(1, math.ceil(math.sqrt(_digits(dtype) / _switch(dtype))) + 2).astype(dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThetaSpectrum:
    """The kernel's weights have a row for each m: c^m θ(b, 0)^d, then b = m a², then 4 e^(-b j²) / θ(b, 0)."""

    peak: Float[Any, ""]
    d: int = field(metadata={"static": True})
    terms_per_digit: float = field(metadata={"static": True})  # how many more m make c^m fall by a factor e

    @classmethod
    def of(cls, peak: float, d: int) -> "ThetaSpectrum":
        # Rounded up, so that similar peaks share compiled code.
        return cls(np.asarray(peak), d, math.ceil(-2 / math.log(peak)) / 2)

    def kernel(self, rho: Float[Array, ""], nu: Float[Array, ""], nu_index: Any) -> Kernel:
        dtype = rho.dtype
        orders = np.arange(1, math.ceil(self.terms_per_digit * _digits(dtype)) + 1).astype(dtype)
        decay = orders * (math.pi * (self.peak / rho) ** (2 / self.d))
        terms = jnp.exp(-decay[:, None] * _harmonics(dtype)[None, :] ** 2)
        log_theta = jnp.where(
            decay < _switch(dtype), jnp.log(math.pi / decay) / 2, jnp.log1p(2 * terms.sum(axis=1))
        )
        heights = jnp.exp(orders * jnp.log(self.peak) + self.d * log_theta)
        weights = jnp.column_stack([heights, decay, 4 * terms * jnp.exp(-log_theta)[:, None]])
        return Kernel(weights, heights.sum(), log_expm1(jnp.sum(heights / orders)))

    def variogram(self, kernel: Kernel, lags: Float[Array, "pair d"]) -> Float[Array, " pair"]:
        """C(0) - C(t), as a sum of positive terms."""
        heights, decay, coefficients = kernel.weights[:, 0], kernel.weights[:, 1], kernel.weights[:, 2:]
        turns = _harmonics(lags.dtype)[:, None, None] * lags.T[None]
        squared_sines = sine(math.pi * (turns - jnp.rint(turns))) ** 2
        # 1 - θ(b, t_i) / θ(b, 0), and from those 1 - Π_i θ(b, t_i) / θ(b, 0) without cancellation.
        drops = jnp.einsum("mj,jip->mip", coefficients, squared_sines, precision="highest")
        wide = drops[:, 0]
        for axis in range(1, self.d):
            wide += drops[:, axis] * (1 - wide)
        narrow = -jnp.expm1(-(math.pi**2 / decay)[:, None] * jnp.sum(lags**2, axis=1)[None, :])
        drop = jnp.where((decay < _switch(lags.dtype))[:, None], narrow, wide)
        return jnp.matmul(heights, drop, precision="highest")

    def log_det(
        self, kernel: Kernel, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
    ) -> Float[Array, ""]:
        return log_det_from_variogram(
            lambda lags: self.variogram(kernel, lags), kernel.variance, points, mask
        )
