"""The DPP's density in plain JAX, as a smooth function of its points and parameters. It needs float64.

The sampler's determinant is quicker on a few points, and bounds its own error, but has no derivative.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.dpp import lattice
from dppjax.dpp.spectra import GridSpectrum
from dppjax.dpp.theta import SERIES_ERROR
from dppjax.numerics.determinant import pair_indices

Parameters = dict[str, Float[Array, "..."]]
"""By the names of a spectrum's arguments."""

# Gauss's rule of this size sums φ^m over any range from m to 2m, with an error below `SERIES_ERROR`.
NODES_PER_OCTAVE = 6
# Below this b, three bumps give θ(b, t) to rounding. Above it, so do the cosines up to that degree.
NARROW, DEGREE = 0.6, 7


class SmoothKernel(ABC):
    """It holds no parameter's value, so one compiled program serves them all."""

    @abstractmethod
    def matrix(
        self, parameters: Parameters, points: Float[Array, "capacity d"]
    ) -> Float[Array, "capacity capacity"]:
        """C(t_i, t_j)."""

    @abstractmethod
    def log_normaliser(self, parameters: Parameters) -> Float[Array, ""]:
        """D."""

    def log_pivots(
        self, parameters: Parameters, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
    ) -> Float[Array, " capacity"]:
        """The terms of log det C. A masked slot has 0, and a singular matrix leaves NaN."""
        matrix = jnp.where(mask[:, None] & mask[None], self.matrix(parameters, points), jnp.eye(len(mask)))
        return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix)))


@dataclass(frozen=True)
class GridKernel(SmoothKernel):
    """Any φ on the grid {-N..N}^d. `phi` takes the parameters, the shells' radii from 0 up, and d."""

    phi: Callable[[Parameters, Float[np.ndarray, " shell"], int], Float[Array, " shell"]]
    extent: int
    d: int

    def weights(self, parameters: Parameters) -> Float[Array, " shell"]:
        phi = self.phi(parameters, lattice.shells(self.extent, self.d)[0], self.d)
        return phi / (1 - phi)

    def matrix(
        self, parameters: Parameters, points: Float[Array, "capacity d"]
    ) -> Float[Array, "capacity capacity"]:
        grid = GridSpectrum.on(self.extent, self.d)
        weights = self.weights(parameters)[grid.shell_of] * np.where(grid.shell_of > 0, 2.0, 1.0)
        turns = points @ grid.frequencies.T
        angles = 2 * math.pi * (turns - jnp.rint(turns))
        waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=1)
        return (waves * jnp.tile(weights, 2)[None]) @ waves.T

    def log_normaliser(self, parameters: Parameters) -> Float[Array, ""]:
        return jnp.log1p(self.weights(parameters)) @ lattice.shells(self.extent, self.d)[1]


@dataclass(frozen=True)
class GaussianKernel(SmoothKernel):
    """φ(k) = c exp(-a²‖k‖²) on the whole lattice, from φ / (1 - φ) = Σ_m φ^m as in `theta.py`.

    The sum runs up to m = 2^`n_octaves`, by a rule whose nodes do not depend on c.
    """

    n_octaves: int
    d: int

    @classmethod
    def up_to(cls, peak: float, d: int) -> "GaussianKernel":
        """For any c up to that peak."""
        return cls(math.ceil(math.log2(2 + math.log(SERIES_ERROR) / math.log(peak))), d)

    def matrix(
        self, parameters: Parameters, points: Float[Array, "capacity d"]
    ) -> Float[Array, "capacity capacity"]:
        first, second = pair_indices(len(points))
        lags = jnp.concatenate([jnp.zeros((1, self.d)), points[first] - points[second]])
        values = self._series(parameters, lags - jnp.rint(lags), integrated=False)
        position = np.zeros((len(points),) * 2, np.int32)
        position[first, second] = position[second, first] = 1 + np.arange(len(first))
        return values[position]

    def log_normaliser(self, parameters: Parameters) -> Float[Array, ""]:
        return self._series(parameters, jnp.zeros((1, self.d)), integrated=True)[0]

    def _series(
        self, parameters: Parameters, lags: Float[Array, "pair d"], integrated: bool
    ) -> Float[Array, " pair"]:
        """Σ_m c^m Π_i θ(m a², t_i), with each term over m if `integrated`."""
        orders, weights = sum_rule(self.n_octaves)
        peak = parameters["s"] ** self.d
        decay = math.pi * (peak / parameters["rho"]) ** (2 / self.d)
        heights = weights / (orders if integrated else 1) * peak**orders
        cosines = jnp.cos(2 * math.pi * lags[..., None] * np.arange(1.0, DEGREE + 1))

        @jax.checkpoint  # or a gradient would keep every order's terms for every pair
        def term(decay: Array, height: Array) -> Array:
            return height * lax.cond(decay < NARROW, _by_bumps, _by_cosines, decay, lags, cosines).prod(
                axis=1
            )

        return lax.scan(
            lambda total, own: (total + term(*own), None), jnp.zeros(len(lags)), (orders * decay, heights)
        )[0]


def _by_bumps(decay: Array, lags: Float[Array, "pair d"], cosines: Array) -> Float[Array, "pair d"]:
    bumps = sum(jnp.exp(-(math.pi**2) / decay * (lags - centre) ** 2) for centre in (-1, 0, 1))
    return jnp.sqrt(math.pi / decay) * bumps


def _by_cosines(decay: Array, lags: Array, cosines: Float[Array, "pair d degree"]) -> Float[Array, "pair d"]:
    return 1 + 2 * cosines @ jnp.exp(-decay * np.arange(1.0, DEGREE + 1) ** 2)


def sum_rule(n_octaves: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Nodes and weights for the sum of a smooth function over m = 1 .. 2^`n_octaves` - 1.

    Each octave gets Gauss's rule for its whole numbers, from the recurrence of their orthogonal polynomials.
    """
    nodes, weights = [], []
    for size in (2**octave for octave in range(n_octaves)):
        degrees = np.arange(1, min(size, NODES_PER_OCTAVE))
        couplings = degrees / 2 * np.sqrt((size**2 - degrees**2) / (4 * degrees**2 - 1))
        offsets, vectors = np.linalg.eigh(np.diag(couplings, -1))
        nodes.append((3 * size - 1) / 2 + offsets)
        weights.append(size * vectors[0] ** 2)
    return np.concatenate(nodes), np.concatenate(weights)
