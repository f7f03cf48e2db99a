"""The DPP prior as the sampler sees it: a pytree of numbers with pure methods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from dppjax.dpp.spectra import Kernel, Spectrum
from dppjax.numerics.trees import pytree

OPTION_BLOCK = 16


def pad_options(values: Any) -> Float[np.ndarray, "option ..."]:
    """Repeat the last row up to a multiple of 16, so that a longer list of ν rarely changes a shape."""
    values = np.asarray(values, float)
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % OPTION_BLOCK, axis=0)])


@pytree
class Repulsion:
    """The prior of (ρ, ν) and the DPP that each pair gives.

    The sampler's coordinates are `excess` = ρ - M(ν), which is Gamma(`rho_shape`, `rho_rate`) whatever ν is,
    and `nu_index`, which is uniform on 0..`n_nu` - 1. A fixed ρ ignores `excess`.
    """

    random_rho: Bool[Any, ""]
    rho_shape: Float[Any, ""]
    rho_rate: Float[Any, ""]
    n_nu: Int[Any, ""]
    nu_options: Float[ArrayLike, " option"]
    rho_floors: Float[ArrayLike, " option"]  # M(ν), or ρ itself if that is fixed
    spectrum: Spectrum

    def rho(self, excess: Float[ArrayLike, ""], nu_index: Int[ArrayLike, ""]) -> Float[Array, ""]:
        floor = jnp.asarray(self.rho_floors)[nu_index]
        return jnp.where(self.random_rho, floor + jnp.asarray(excess, floor.dtype), floor)

    def nu(self, nu_index: Int[ArrayLike, ""]) -> Float[Array, ""]:
        """ν, which is NaN for a user's own function."""
        return jnp.asarray(self.nu_options)[nu_index]

    def kernel(self, excess: Float[ArrayLike, ""], nu_index: Int[ArrayLike, ""]) -> Kernel:
        """All that the density needs of (ρ, ν), to be kept until they move."""
        return self._spectrum().kernel(self.rho(excess, nu_index), self.nu(nu_index), nu_index)

    def log_det(
        self, kernel: Kernel, points: Float[ArrayLike, "capacity d"], mask: Bool[ArrayLike, " capacity"]
    ) -> Float[Array, ""]:
        """log det C over the unmasked points, right to 0.05 or else -inf. The points have period 1."""
        points = jnp.asarray(points, kernel.weights.dtype)
        return self._spectrum().log_det(kernel, points, jnp.asarray(mask))

    def _spectrum(self) -> Spectrum:
        """NumPy leaves cannot be indexed by traced values."""
        return jax.tree.map(jnp.asarray, self.spectrum)
