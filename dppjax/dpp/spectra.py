"""Spectral densities in traced form. Each turns (ρ, ν) into a kernel, and a kernel into log det C."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from dppjax.dpp import lattice
from dppjax.numerics.densities import log1p
from dppjax.numerics.fourier import log_det_on_grid, log_det_on_line
from dppjax.numerics.trees import pytree


class Kernel(NamedTuple):
    """The DPP at one (ρ, ν)."""

    weights: Float[Array, "..."]  # the coefficients of C, laid out as the spectrum that made them needs
    log_normaliser: Float[Array, ""]  # log(e^D - 1)


class Spectrum(Protocol):
    def kernel(self, rho: Float[Array, ""], nu: Float[Array, ""], nu_index: Any) -> Kernel: ...

    def log_det(
        self, kernel: Kernel, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
    ) -> Float[Array, ""]: ...


def log_expm1(value: Float[Array, ""]) -> Float[Array, ""]:
    return value + jnp.log(-jnp.expm1(-value))


@pytree
class GridSpectrum:
    """The frequencies {-N..N}^d. An isotropic density needs one weight φ / (1 - φ) for each shell."""

    sizes: Float[Any, " shell"]
    frequencies: Float[Any, "frequency d"]  # 0, then one of each pair k, -k
    shell_of: Int[Any, " frequency"]

    @classmethod
    def on(cls, extent: int, d: int, *fields: Any) -> Self:
        frequencies = lattice.half_grid(extent, d)
        shell_of = np.unique(np.sum(frequencies**2, axis=1), return_inverse=True)[1]
        return cls(
            lattice.shells(extent, d)[1], frequencies.astype(float), shell_of.astype(np.int32), *fields
        )

    def log_det(
        self, kernel: Kernel, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
    ) -> Float[Array, ""]:
        if points.shape[1] == 1:
            return log_det_on_line(kernel.weights, points, mask)
        return log_det_on_grid(kernel.weights[self.shell_of], self.frequencies, points, mask)


@pytree
class PowerSpectrum(GridSpectrum):
    """φ(r) = c exp(-(a r)^ν) on a grid, where a = a₁(ν) ρ^(-1/d)."""

    peak: Float[Any, ""]
    log_unit_scales: Float[Any, " option"]  # log a₁
    log_radii: Float[Any, " shell"]  # 0 at the origin, which is treated apart

    def kernel(self, rho: Float[Array, ""], nu: Float[Array, ""], nu_index: Any) -> Kernel:
        log_scale = self.log_unit_scales[nu_index] - jnp.log(rho) / self.frequencies.shape[1]
        decay = jnp.exp(nu * (log_scale + self.log_radii))
        phi = self.peak * jnp.where(np.arange(len(decay)) == 0, 1, jnp.exp(-decay))
        return Kernel(phi / (1 - phi), log_expm1(-jnp.sum(self.sizes * log1p(-phi))))


@pytree
class TableSpectrum(GridSpectrum):
    """One kernel for each ν, computed beforehand in float64."""

    kernels: Kernel  # with a leading axis of options

    def kernel(self, rho: Float[Array, ""], nu: Float[Array, ""], nu_index: Any) -> Kernel:
        return jax.tree.map(lambda table: table[nu_index], self.kernels)
