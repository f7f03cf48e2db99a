"""What every spectral density can do, given its φ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from dppjax import checks
from dppjax.dpp import counts, lattice, simulation
from dppjax.dpp.repulsion import Repulsion
from dppjax.dpp.spectra import Kernel
from dppjax.errors import InputError, warn
from dppjax.numerics.keys import generator_from

# The share of the expected count that the grid may leave out without a warning.
TRUNCATION_WARNING = 0.1


class Spectral(ABC):
    """A stationary determinantal point process in a window, given by its isotropic spectral density φ.

    The window is mapped onto the unit cube. With k running over the grid {-N..N}^d,

        C(t, u) = Σ_k φ(k) / (1 - φ(k)) · cos(2π k·(t - u))        D = -Σ_k log(1 - φ(k))

    Methods that describe one process take `rho` and `nu`. Each is needed if it is random, and otherwise
    replaces the fixed value.
    """

    n_frequencies: int | None
    _family: ClassVar[str]  # its name in a record

    @abstractmethod
    def build(self, d: int = 1) -> Repulsion:
        """The form that the sampler uses: a pytree of NumPy arrays with pure JAX methods."""

    @abstractmethod
    def _given(self, rho: Any, nu: Any) -> "Spectral":
        """The same family with nothing random."""

    @abstractmethod
    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        """φ, when nothing is random."""

    @abstractmethod
    def _mixture(self, d: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of (prior weights [case], φ [case, shell], sizes [shell]) that cover the prior of (ρ, ν)."""

    @abstractmethod
    def _draw(self, generator: np.random.Generator, d: int) -> "Spectral":
        """The same family at a draw of (ρ, ν)."""

    def to_record(self: Any, d: int = 1) -> dict[str, Any]:
        """A dictionary that JSON can hold, and that `spectral_from_record` reads."""
        return {"family": self._family, **asdict(self)}

    def phi(
        self, r: Any, d: int = 1, *, rho: float | None = None, nu: float | None = None
    ) -> Float[np.ndarray, "..."]:
        """The spectral density at the radii r, in cycles per window."""
        radii = checks.distances("r", r)
        return self._given(rho, nu)._phi(radii.ravel(), lattice.check_dimension(d)).reshape(radii.shape)

    def eigenvalues(
        self, d: int = 1, *, rho: float | None = None, nu: float | None = None
    ) -> Float[np.ndarray, "..."]:
        """φ(k) on the grid, with d axes of length 2N + 1 and k = 0 in the middle."""
        d = lattice.check_dimension(d)
        extent = lattice.grid_extent(self.n_frequencies, d)
        radii = np.sqrt(np.sum(lattice.grid(extent, d) ** 2, axis=1))
        return self._given(rho, nu)._phi(radii, d).reshape((2 * extent + 1,) * d)

    def log_normaliser(
        self, d: int = 1, *, nonempty: bool = True, rho: float | None = None, nu: float | None = None
    ) -> float:
        """log(e^D - 1), or D itself with `nonempty=False`."""
        ((_, phi, sizes),) = self._given(rho, nu)._mixture(lattice.check_dimension(d))
        total = -np.log1p(-phi[0]) @ sizes
        return float(total + np.log(-np.expm1(-total)) if nonempty else total)

    def log_det(
        self,
        points: Float[ArrayLike, "capacity *d"],
        mask: Bool[ArrayLike, " capacity"] | None = None,
        *,
        window: Any = None,
        rho: Any = None,
        nu: Any = None,
    ) -> Float[Array, ""]:
        """log det[C(t_i, t_j)], right to 0.05 or else -inf. The arguments are those of `log_density`."""
        unit_points, mask, _ = _unit_points(points, mask, window)
        return _log_det(*self._traced(unit_points, rho, nu), unit_points, mask)[0]

    def log_density(
        self,
        points: Float[ArrayLike, "capacity *d"],
        mask: Bool[ArrayLike, " capacity"] | None = None,
        *,
        window: Any = None,
        rho: Any = None,
        nu: Any = None,
    ) -> Float[Array, ""]:
        """The log density of the ordered tuple of points, given (ρ, ν) and K ≥ 1.

            p(K, μ_1..μ_K) = det[C(t_i, t_j)] / (K! · |R|^K · (e^D - 1))

        It is -inf with no points, and where the precision cannot give the determinant to 0.05. The points,
        the mask and `rho` may be traced by `jit` or `vmap`.

        Args:
            points: Shape (K,) or (K, d). The density is periodic: a point outside the window wraps round.
            mask: True for the slots that hold a point. By default all do.
            window: R, as (low, high) or one such pair for each dimension. By default [-1/2, 1/2]^d.
        """
        unit_points, mask, log_volume = _unit_points(points, mask, window)
        log_det, kernel = _log_det(*self._traced(unit_points, rho, nu), unit_points, mask)
        count = mask.sum().astype(log_det.dtype)
        value = log_det - jax.lax.lgamma(count + 1) - count * log_volume - kernel.log_normaliser
        return jnp.where(count > 0, value, -jnp.inf)

    def simulate(
        self, key: Array, *, d: int = 1, window: Any = None, nonempty: bool = True
    ) -> Float[np.ndarray, "count d"]:
        """One exact draw, of shape (K, d). A random (ρ, ν) is drawn first; `nonempty` then makes K ≥ 1."""
        d = lattice.check_dimension(d)
        centre, widths = _box(window, d)
        generator = generator_from(key)
        self._warn_if_truncated(d)
        frequencies = self._draw(generator, d)._keep_frequencies(generator, d, nonempty)
        return centre + widths * simulation.place_points(generator, frequencies)

    def prior_k(self, d: int = 1, nonempty: bool = True) -> Float[np.ndarray, " k"]:
        """p with p[k] = P(K = k) from k = 0, averaged over a random (ρ, ν).

        `nonempty` conditions on K ≥ 1 for each (ρ, ν), as the mixture model does.
        """
        d = lattice.check_dimension(d)
        self._warn_if_truncated(d)
        parts = []
        for weights, phi, sizes in self._mixture(d):
            laws = counts.count_law(phi, sizes)
            if nonempty:
                laws[:, 0] = 0
            parts.append(weights / laws.sum(axis=1) @ laws)
        length = max(map(len, parts))
        return np.sum([np.pad(part, (0, length - len(part))) for part in parts], axis=0)

    def pair_correlation(
        self, distance: Any, d: int = 1, *, rho: float | None = None, nu: float | None = None
    ) -> Float[np.ndarray, "..."]:
        """g(t) = 1 - (Σ_k φ(k) cos(2π k·t) / Σ_k φ(k))², for t along an axis, in widths of the window.

        It is the density of pairs at that distance relative to independent points, not given K ≥ 1.
        """
        distance = checks.distances("distance", distance)
        marginal = self._given(rho, nu)._marginal(lattice.check_dimension(d))
        frequencies = np.arange(len(marginal)) - len(marginal) // 2
        correlation = np.cos(2 * np.pi * distance[..., None] * frequencies) @ marginal / marginal.sum()
        return np.maximum(1 - correlation**2, 0)

    @property
    def _options(self) -> tuple[float, ...]:
        """The values of ν, which is NaN if the density has none."""
        return tuple(np.ravel(getattr(self, "nu", np.nan)).tolist())

    def _check_shape(self: Any, largest_nu: float) -> None:
        hint = "Give one value, as in nu=2, or a list for a uniform prior, as in nu=[1, 2, 5]."
        nu = checks.numbers("nu", self.nu, positive=True, below=largest_nu, max_ndim=1, hint=hint)
        if len(np.unique(nu)) < np.size(nu):
            raise InputError(f"`nu` repeats a value in {list(nu)}. Its prior is uniform: list each once.")
        object.__setattr__(self, "nu", nu)
        object.__setattr__(self, "n_frequencies", lattice.check_frequencies(self.n_frequencies))

    def _at(self, nu: Any) -> Self:
        """The same density with ν fixed, at its own value for None."""
        given = self if nu is None else replace(self, nu=nu)  # type: ignore[type-var]
        if len(given._options) > 1:
            raise InputError(
                f"`nu` is random here, so say which value you mean, as in nu={given._options[0]:g}."
            )
        return given

    def _marginal(self, d: int) -> Float[np.ndarray, " frequency"]:
        """φ summed over all axes of the grid but one, up to a factor."""
        return self.eigenvalues(d).sum(axis=tuple(range(1, d)))

    def _shells(self, d: int) -> tuple[Float[np.ndarray, " shell"], Float[np.ndarray, " shell"]]:
        return lattice.shells(lattice.grid_extent(self.n_frequencies, d), d)

    def _keep_frequencies(
        self, generator: np.random.Generator, d: int, nonempty: bool
    ) -> Int[np.ndarray, "kept d"]:
        kept = simulation.keep_from_grid(generator, self.eigenvalues(d).ravel(), nonempty)
        return lattice.grid(lattice.grid_extent(self.n_frequencies, d), d)[kept]

    def _traced(self, points: Float[Array, "capacity d"], rho: Any, nu: Any) -> tuple[Repulsion, Any]:
        """The repulsion at one ν, and the excess that gives ρ."""
        return self._given(rho, nu).build(points.shape[1]), 0.0

    def _lost_share(self, d: int) -> float:
        """The share of the expected count that lies beyond the grid, where ρ is a parameter."""
        return 0.0

    def _warn_if_truncated(self, d: int) -> None:
        if (lost := self._lost_share(d)) > TRUNCATION_WARNING:
            warn(
                f"The grid of {lattice.grid_extent(self.n_frequencies, d)} frequencies each way leaves out "
                f"about {lost:.0%} of the spectral density, so `rho` overstates the expected number of "
                f"points. Raise `n_frequencies`, or lower `rho`, or raise `nu`."
            )


@jax.jit
def _log_det(
    repulsion: Repulsion, excess: Any, points: Float[Array, "capacity d"], mask: Bool[Array, " capacity"]
) -> tuple[Float[Array, ""], Kernel]:
    def cast(leaf: Array) -> Array:
        return leaf.astype(points.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    repulsion = jax.tree.map(cast, repulsion)
    kernel = repulsion.kernel(excess, 0)
    return repulsion.log_det(kernel, points, mask), kernel


def _unit_points(
    points: Any, mask: Any, window: Any
) -> tuple[Float[Array, "capacity d"], Bool[Array, " capacity"], float]:
    """Checked points on the unit cube, their mask, and log |R|."""
    points, mask = _as_array(points), None if mask is None else _as_array(mask)
    if points.dtype.kind not in "iuf" or points.ndim not in (1, 2):
        raise InputError(
            "`points` must be numbers of shape (K,) or (K, d). Use jax.vmap for several patterns."
        )
    points = points[:, None] if points.ndim == 1 else points
    mask = np.ones(len(points), bool) if mask is None else mask
    if mask.dtype != bool or mask.shape != points.shape[:1]:
        raise InputError(
            f"`mask` must hold one boolean for each of the {len(points)} points, but has shape {mask.shape} "
            f"and type {mask.dtype}. Leave it out to use every point."
        )
    if (
        isinstance(points, np.ndarray)
        and isinstance(mask, np.ndarray)
        and not np.isfinite(points[mask]).all()
    ):
        raise InputError("`points` holds NaN or infinity. Remove those points, or set their `mask` to False.")
    centre, widths = _box(window, lattice.check_dimension(points.shape[1]))
    dtype = jnp.float32 if points.dtype.kind == "f" and points.dtype.itemsize <= 4 else jnp.result_type(float)
    if len(points) == 0:
        points, mask = np.zeros((1, len(centre))), np.zeros(1, bool)
    # Points that are not traced are still in NumPy, so a far-off window costs them no precision.
    unit_points = jnp.asarray((points - centre[None]) / widths[None], dtype)
    return jnp.where(mask[:, None], unit_points, 0), jnp.asarray(mask), float(np.log(widths).sum())


def _box(window: Any, d: int) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """The centre and the widths of a window, which is the unit cube for None."""
    low, high = checks.window((-0.5, 0.5) if window is None else window, d).T
    return (low + high) / 2, high - low


def _as_array(value: Any) -> Any:
    """A NumPy array unless the value is traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if is_traced else checks.as_array(value)
