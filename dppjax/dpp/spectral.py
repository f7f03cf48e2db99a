"""What every spectral density can do, given its φ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from dppjax import checks
from dppjax.dpp import counts, density, lattice, simulation
from dppjax.dpp.estimates import PatternFit, Search, estimate
from dppjax.dpp.likelihood import Likelihood
from dppjax.dpp.patterns import box, is_traced, unit_patterns, unit_points
from dppjax.dpp.repulsion import Repulsion
from dppjax.dpp.smooth import SmoothKernel
from dppjax.errors import InputError, warn
from dppjax.numerics.keys import generator_from
from dppjax.numerics.platform import jax_settings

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
    _kind: ClassVar[str]  # its name in a record
    _estimated: ClassVar[tuple[str, ...]] = ()  # what `fit` estimates by default

    @abstractmethod
    def build(self, d: int = 1) -> Repulsion:
        """The form that the sampler uses: a pytree of NumPy arrays with pure JAX methods."""

    @abstractmethod
    def _given(self, rho: Any, nu: Any) -> "Spectral":
        """The same spectrum with nothing random."""

    @abstractmethod
    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        """φ, when nothing is random."""

    @abstractmethod
    def _mixture(self, d: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of (prior weights [case], φ [case, shell], sizes [shell]) that cover the prior of (ρ, ν)."""

    @abstractmethod
    def _draw(self, generator: np.random.Generator, d: int) -> "Spectral":
        """The same spectrum at a draw of (ρ, ν)."""

    @abstractmethod
    def _parameters(self, d: int) -> dict[str, Any]:
        """What the smooth kernel takes, when nothing is random."""

    @abstractmethod
    def _smooth(self, d: int, free: tuple[str, ...] = ()) -> SmoothKernel:
        """The differentiable form, which holds wherever a fit may move the `free` parameters."""

    def to_record(self: Any, d: int = 1) -> dict[str, Any]:
        """A dictionary that JSON can hold, and that `spectral_from_record` reads."""
        return {"family": self._kind, **asdict(self)}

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
        alpha: Any = None,
    ) -> Float[Array, ""]:
        """log det[C(t_i, t_j)], right to 0.05 or else -inf. The arguments are those of `log_density`."""
        on_cube, mask, _ = unit_points(points, mask, window)
        smooth, process = self._process(on_cube.shape[1], rho, nu, alpha)
        return density.log_det(smooth, False, process, on_cube, mask)

    def log_density(
        self,
        points: Float[ArrayLike, "capacity *d"],
        mask: Bool[ArrayLike, " capacity"] | None = None,
        *,
        window: Any = None,
        rho: Any = None,
        nu: Any = None,
        alpha: Any = None,
    ) -> Float[Array, ""]:
        """The log density of the ordered tuple of points, given (ρ, ν) and K ≥ 1.

        `p(K, μ_1..μ_K) = det[C(t_i, t_j)] / (K! · |R|^K · (e^D - 1))`

        The points, the mask, `rho` and `alpha` may be traced, and all but the mask have derivatives of any
        order. The value is -inf with no points, where the precision cannot give the determinant to 0.05, and
        where traced parameters give no DPP. The derivatives are 0 there, and in masked slots.

        Args:
            points: Shape (K,) or (K, d). The density is periodic: a point outside the window wraps round.
            mask: True for the slots that hold a point. By default all do.
            window: R, as (low, high) or one such pair for each dimension. By default [-1/2, 1/2]^d.
            rho: Replaces ρ. In a spectrum with `alpha` it sets `fraction` to ρ / ρ_max.
            nu: Replaces ν. It cannot be traced.
            alpha: Replaces α, in a spectrum that has it. `fraction` stays as it is, unless `rho` is given.
        """
        on_cube, mask, log_volume = unit_points(points, mask, window)
        smooth, process = self._process(on_cube.shape[1], rho, nu, alpha)
        value = density.log_det(smooth, True, process, on_cube, mask)
        count = mask.sum().astype(value.dtype)
        return jnp.where(count > 0, value - jax.lax.lgamma(count + 1) - count * log_volume, -jnp.inf)

    def fit(
        self,
        patterns: Any,
        *,
        window: Any = None,
        free: str | Sequence[str] | None = None,
        nonempty: bool = True,
    ) -> PatternFit:
        """Fit this spectrum to observed point patterns by maximum likelihood.

        Args:
            patterns: An array of shape (K,) or (K, d), or a list of them for independent patterns.
            window: The region in which all were observed, as in `log_density`.
            free: The parameters to estimate: by default `rho` and `s`, or `alpha` and `fraction`. It may
                name `nu` too. The others keep this spectrum's values.
            nonempty: Whether the likelihood is given K ≥ 1, as `simulate` and `log_density` are by default.
                Pass False if an empty pattern would have been recorded.

        Returns:
            The fitted `family`, with its `estimates`, `standard_errors` and `intervals()`.

        Example:
            >>> truth = dppjax.WhittleMatern(alpha=0.02, nu=2)
            >>> fitted = truth.fit([truth.simulate(seed) for seed in range(200)])
            >>> list(fitted.intervals())
            ['alpha', 'fraction', 'rho']
        """
        free, nonempty = self._free(free), checks.flag("nonempty", nonempty)
        points, mask, log_volume = unit_patterns(patterns, window)
        if nonempty and (empty := np.flatnonzero(~mask.any(axis=1))).size:
            raise InputError(
                f"Pattern {empty[0]} is empty, and the fit is given K >= 1. Pass nonempty=False."
            )
        d = points.shape[2]
        search = self._search(d, free)
        held = {name: value for name, value in search.start(1).items() if name not in free}
        likelihood = Likelihood(points, mask, held, self._smooth(d, free), free, nonempty)
        with jax_settings(np.float64):
            fitted = estimate(likelihood, search, partial(replace, self), log_volume)  # type: ignore[type-var]
        if fitted.converged:
            fitted.family._warn_of_loss(fitted.family._lost_intensity(d), d, "Raise `n_frequencies`.")
        return fitted

    def simulate(
        self, key: Array, *, d: int | None = None, window: Any = None, nonempty: bool = True
    ) -> Float[np.ndarray, "count d"]:
        """One exact draw, of shape (K, d). A random (ρ, ν) is drawn first; `nonempty` then makes K ≥ 1.

        By default d is the number of pairs in `window`, or 1.
        """
        if d is None:
            d = 1 if window is None else checks.window(window).size // 2
        d = lattice.check_dimension(d)
        centre, widths = box(window, d)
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

    def _process(self, d: int, rho: Any, nu: Any, alpha: Any) -> tuple[SmoothKernel, density.Process]:
        """The one DPP that these values give. A spectrum with parameters that may be traced extends this."""
        if alpha is not None:
            raise InputError(f"`alpha` is not a parameter of {type(self).__name__}. Leave it out.")
        given = self._given(rho, nu)
        return given._smooth(d), density.Process(given.build(d), 0.0, given._parameters(d), True)

    def _refuse_traced(self) -> None:
        for name, value in vars(self).items():
            if is_traced(value):
                raise InputError(
                    f"`{name}` is traced, and a spectrum holds plain numbers. Only rho and alpha may be: "
                    f"pass them to the density, as in density.log_density(points, rho=rho)."
                )

    def _free(self, names: Any) -> tuple[str, ...]:
        """The checked names of the parameters that a fit estimates, in the spectrum's order."""
        if not self._estimated:
            raise InputError(
                f"{type(self).__name__} has no parameters to estimate. Fit a PowerExponential, a "
                f"WhittleMatern or a GeneralizedCauchy."
            )
        known = (*self._estimated, "nu")
        listed = self._estimated if names is None else [names] if isinstance(names, str) else names
        is_usable = isinstance(listed, list | tuple | set) and listed and all(own in known for own in listed)
        if not is_usable:
            raise InputError(f"`free` is {names!r}; pass a list of one or more of {list(known)}.")
        if len(self._options) > 1:
            raise InputError("`nu` is a list. Give one value; to estimate it, name it in `free`.")
        return tuple(name for name in known if name in listed)

    def _search(self, d: int, free: tuple[str, ...]) -> Search:
        """Needed by a spectrum that has parameters to estimate."""
        raise NotImplementedError

    def _lost_share(self, d: int) -> float:
        """The share of the expected count that lies beyond the grid, where ρ is a parameter."""
        return 0.0

    def _lost_intensity(self, d: int) -> float:
        """The same where ρ was estimated, even if it only follows from the parameters."""
        return self._lost_share(d)

    def _warn_if_truncated(self, d: int) -> None:
        self._warn_of_loss(self._lost_share(d), d, "Raise `n_frequencies`, or lower `rho`, or raise `nu`.")

    def _warn_of_loss(self, lost: float, d: int, remedy: str) -> None:
        if lost > TRUNCATION_WARNING:
            warn(
                f"The grid of {lattice.grid_extent(self.n_frequencies, d)} frequencies each way leaves out "
                f"about {lost:.0%} of the spectral density, so `rho` overstates the expected number of "
                f"points. {remedy}"
            )
