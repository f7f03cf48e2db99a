"""Spectral densities tabulated on the host: Whittle–Matérn, generalized Cauchy and the user's own."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import Float

from dppjax import checks
from dppjax.dpp import lattice
from dppjax.dpp.density import Process, tabulate
from dppjax.dpp.estimates import NU_LIMITS, Search
from dppjax.dpp.patterns import is_traced, traced_number
from dppjax.dpp.repulsion import Repulsion, pad_options
from dppjax.dpp.smooth import GridKernel, Parameters, SmoothKernel
from dppjax.dpp.spectra import Kernel, TableSpectrum
from dppjax.dpp.spectral import Spectral
from dppjax.errors import InputError

MAX_NU = 100
# Of an estimate. Beyond these α, φ is flat on the largest grid, or leaves little but frequency 0.
ALPHA_LIMITS = (1e-6, 100.0)
FRACTION_LIMITS = (1e-4, 0.9999)  # of an estimate: from nearly independent points to nearly ρ_max

# The integral ends where its integrand has fallen by e^-40, which is below float64's rounding.
DEPTH = 40
# The rule's error is about exp(-π² / step), and these keep the step under 1/4 from x = 1e-12 up.
N_NODES = 256


def log_bessel_k(nu: Float[Array, ""], x: Float[Array, " x"]) -> Float[Array, " x"]:
    """log K_ν(x) for positive ν and x, by the trapezoid rule on 2 K_ν(x) = ∫ exp(νt - x cosh t) dt."""
    # The integral does not depend on where its nodes lie, so neither do its derivatives.
    low, high = _ends(*lax.stop_gradient((nu, x)))
    step = (high - low) / (N_NODES - 1)
    nodes = low[:, None] + step[:, None] * jnp.arange(N_NODES, dtype=x.dtype)[None]
    return jax.nn.logsumexp(nu * nodes - x[:, None] * jnp.cosh(nodes), axis=1) + jnp.log(step / 2)


def _ends(nu: Float[Array, ""], x: Float[Array, " x"]) -> tuple[Float[Array, " x"], Float[Array, " x"]]:
    """At u from its mode the exponent is lower by (q - ν)(cosh u - 1) + ν(e^u - 1 - u); q² = x² + ν²."""
    mode, q = jnp.arcsinh(nu / x), jnp.hypot(x, nu)
    below = jnp.minimum(jnp.arccosh(1 + DEPTH * (q + nu) / x**2), DEPTH / nu + jnp.sqrt(2 * DEPTH / nu))
    return mode - below, mode + jnp.arccosh(1 + DEPTH / q)


class _Tabulated(Spectral):
    """A density with no random ρ, so that one row of φ for each ν describes it."""

    @property
    def _cases(self) -> list[Self]:
        """The same density at each value of ν."""
        return [self._at(nu) for nu in self._options] if len(self._options) > 1 else [self]

    @abstractmethod
    def _intensity(self, d: int) -> float:
        """The ρ that is reported, when ν is fixed."""

    @staticmethod
    @abstractmethod
    def _smooth_phi(
        parameters: Parameters, radii: Float[np.ndarray, " shell"], d: int
    ) -> Float[Array, " shell"]:
        """φ in JAX, at radii that start with 0."""

    def _smooth(self, d: int, free: tuple[str, ...] = ()) -> GridKernel:
        return GridKernel(self._smooth_phi, lattice.grid_extent(self.n_frequencies, d), d)

    def build(self, d: int = 1) -> Repulsion:
        d = lattice.check_dimension(d)
        ((_, phi, sizes),) = self._mixture(d)
        weights, total = phi / (1 - phi), -np.log1p(-phi) @ sizes
        tables: Any = map(pad_options, (weights, total + np.log(-np.expm1(-total))))
        return Repulsion(
            random_rho=np.asarray(False),
            rho_shape=np.asarray(1.0),
            rho_rate=np.asarray(1.0),
            n_nu=np.asarray(len(phi), np.int32),
            nu_options=pad_options(self._options),
            rho_floors=pad_options([case._intensity(d) for case in self._cases]),
            spectrum=TableSpectrum.on(lattice.grid_extent(self.n_frequencies, d), d, Kernel(*tables)),
        )

    def _mixture(self, d: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        radii, sizes = self._shells(d)
        phi = np.stack([case._phi(radii, d) for case in self._cases])
        yield np.full(len(phi), 1 / len(phi)), phi, sizes

    def _draw(self, generator: np.random.Generator, d: int) -> Spectral:
        return self._cases[generator.integers(len(self._options))]


@dataclass(frozen=True)
class _RangeFamily(_Tabulated):
    """φ(r) = f · h(2παr), where the profile h falls from h(0) = 1."""

    alpha: float
    nu: float | Sequence[float]
    fraction: float = 0.5
    n_frequencies: int | None = None
    _estimated = ("alpha", "fraction")

    @staticmethod
    @abstractmethod
    def _log_unit_intensity(nu: Any, d: int, lgamma: Callable[[Any], Any]) -> Any:
        """log ρ_max at α = 1, by the host's log gamma function or by JAX's."""

    def __post_init__(self) -> None:
        self._refuse_traced()
        remedy = "It is the range of the repulsion in widths of the window: try alpha=0.1."
        object.__setattr__(self, "alpha", checks.positive("alpha", self.alpha, remedy, 1e6))
        self._check_shape(MAX_NU)
        remedy = "It is rho / rho_max, the peak of the spectral density: try fraction=0.5."
        object.__setattr__(self, "fraction", checks.positive("fraction", self.fraction, remedy, 1))

    def _given(self, rho: Any, nu: Any) -> Spectral:
        if rho is not None:
            raise InputError(
                f"`rho` is not a parameter of {type(self).__name__}. Set `alpha` and `fraction`."
            )
        return self._at(nu)

    def _intensity(self, d: int) -> float:
        (nu,) = self._options
        return self.fraction * math.exp(self._log_unit_intensity(nu, d, math.lgamma)) / self.alpha**d

    def _parameters(self, d: int) -> dict[str, Any]:
        return {"alpha": self.alpha, "fraction": self.fraction, "nu": self._options[0]}

    def _process(self, d: int, rho: Any, nu: Any, alpha: Any) -> tuple[SmoothKernel, Process]:
        given = self._at(nu)
        if is_traced(alpha):
            alpha = traced_number("alpha", alpha)
        else:
            given = given if alpha is None else replace(given, alpha=alpha)
            alpha = given.alpha
        fraction: Any = given.fraction
        if rho is not None:
            hint = "It is the expected number of points."
            rho = traced_number("rho", rho) if is_traced(rho) else checks.positive("rho", rho, hint)
            fraction = rho * alpha**d / math.exp(self._log_unit_intensity(given._options[0], d, math.lgamma))
        if not is_traced((alpha, fraction)):
            if fraction >= 1:
                raise InputError(
                    f"`rho` = {rho:g} must be below rho_max, which is {rho / fraction:.4g} at "
                    f"alpha = {alpha:g}. Lower `rho` or `alpha`."
                )
            return Spectral._process(replace(given, fraction=fraction), d, None, None, None)
        smooth, repulsion = given._smooth(d), given.build(d)
        parameters = given._parameters(d) | {"alpha": alpha, "fraction": fraction}
        spectrum = TableSpectrum.on(smooth.extent, d, tabulate(smooth, parameters))
        exists = (alpha > 0) & (alpha < np.inf) & (fraction > 0) & (fraction < 1)
        return smooth, Process(replace(repulsion, spectrum=spectrum), 0.0, parameters, exists)

    def _search(self, d: int, free: tuple[str, ...]) -> Search:
        def start(count: float) -> dict[str, float]:
            stretch = (self._intensity(d) / count) ** (1 / d) if "alpha" in free else 1
            return self._parameters(d) | {"alpha": self.alpha * stretch}

        def log_intensity(parameters: Parameters) -> Float[Array, ""]:
            log_ratio = jnp.log(parameters["fraction"]) - d * jnp.log(parameters["alpha"])
            return log_ratio + self._log_unit_intensity(parameters["nu"], d, lax.lgamma)

        return Search(
            {"alpha": ALPHA_LIMITS, "fraction": FRACTION_LIMITS, "nu": NU_LIMITS}, start, log_intensity
        )

    def _lost_intensity(self, d: int) -> float:
        return 1 - self.eigenvalues(d).sum() / self._intensity(d)


class WhittleMatern(_RangeFamily):
    """The DPP with the Whittle–Matérn spectral density

        φ(r) = f / (1 + (2παr)²)^(ν + d/2)

    Args:
        alpha: α, the range of the repulsion in widths of the window.
        nu: ν, the smoothness. A list is a uniform prior.
        fraction: f = ρ / ρ_max, where ρ_max = Γ(ν) / ((2α√π)^d Γ(ν + d/2)).
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1.
    """

    _kind = "whittle_matern"

    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        return self.fraction * (1 + (2 * np.pi * self.alpha * radii) ** 2) ** -(self._options[0] + d / 2)

    @staticmethod
    def _smooth_phi(
        parameters: Parameters, radii: Float[np.ndarray, " shell"], d: int
    ) -> Float[Array, " shell"]:
        x = 2 * math.pi * parameters["alpha"] * radii
        return parameters["fraction"] * jnp.exp(-(parameters["nu"] + d / 2) * jnp.log1p(x**2))

    @staticmethod
    def _log_unit_intensity(nu: Any, d: int, lgamma: Callable[[Any], Any]) -> Any:
        return lgamma(nu) - lgamma(nu + d / 2) - d * math.log(2 * math.sqrt(math.pi))


class GeneralizedCauchy(_RangeFamily):
    """The DPP with the generalized Cauchy spectral density

        φ(r) = f · 2^(1-ν) (2παr)^ν K_ν(2παr) / Γ(ν)

    Args:
        alpha: α, the range of the repulsion in widths of the window.
        nu: ν, the shape. A list is a uniform prior.
        fraction: f = ρ / ρ_max, where ρ_max = Γ(ν + d/2) / ((α√π)^d Γ(ν)).
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1.
    """

    _kind = "generalized_cauchy"

    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        (nu,) = self._options
        x = np.minimum(2 * np.pi * self.alpha * radii, 1e6)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_profile = (
                math.log(2) - math.lgamma(nu) + nu * np.log(x / 2) + np.log(scipy.special.kve(nu, x)) - x
            )
        # K_ν overflows only near 0, where the profile's series begins 1 - x² / (4(ν - 1)).
        near_zero = -(x**2) / (4 * max(nu - 1, 1))
        return self.fraction * np.exp(
            np.minimum(np.where(np.isfinite(log_profile), log_profile, near_zero), 0)
        )

    @staticmethod
    def _smooth_phi(
        parameters: Parameters, radii: Float[np.ndarray, " shell"], d: int
    ) -> Float[Array, " shell"]:
        nu, x = parameters["nu"], 2 * math.pi * parameters["alpha"] * radii[1:]
        log_profile = math.log(2) - lax.lgamma(nu) + nu * jnp.log(x / 2) + log_bessel_k(nu, x)
        return parameters["fraction"] * jnp.append(1, jnp.exp(log_profile))

    @staticmethod
    def _log_unit_intensity(nu: Any, d: int, lgamma: Callable[[Any], Any]) -> Any:
        return lgamma(nu + d / 2) - lgamma(nu) - d * math.log(math.sqrt(math.pi))


@dataclass(frozen=True)
class SpectralDensity(_Tabulated):
    """The DPP with your own isotropic spectral density.

    Args:
        function: φ, written with NumPy or JAX. It maps an array of radii, in cycles per window, to an array
            of values with 0 ≤ φ < 1. The sum of φ over the grid is the expected number of points.
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1.
    """

    function: Callable[[Any], Any]
    n_frequencies: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"`function` must be a function of an array of radii, not {self.function!r}. "
                f"Try lambda r: 0.5 * np.exp(-r / 3)."
            )
        object.__setattr__(self, "n_frequencies", lattice.check_frequencies(self.n_frequencies))
        # Whole radii are on the grid in every dimension.
        self._phi(np.arange((self.n_frequencies or lattice.DEFAULT_FREQUENCIES[1]) + 1.0), 1)

    def to_record(self, d: int = 1) -> dict[str, Any]:
        d = lattice.check_dimension(d)
        radii, _ = self._shells(d)
        return {
            "family": "table",
            "n_frequencies": lattice.grid_extent(self.n_frequencies, d),
            "radii": radii.tolist(),
            "phi": self._phi(radii, d).tolist(),
        }

    def _given(self, rho: Any, nu: Any) -> Spectral:
        if rho is not None or nu is not None:
            raise InputError("`rho` and `nu` are not parameters of a SpectralDensity. Leave them out.")
        return self

    def _intensity(self, d: int) -> float:
        radii, sizes = self._shells(d)
        return float(self._phi(radii, d) @ sizes)

    def _parameters(self, d: int) -> dict[str, Any]:
        return {"phi": self._phi(self._shells(d)[0], d)}

    @staticmethod
    def _smooth_phi(
        parameters: Parameters, radii: Float[np.ndarray, " shell"], d: int
    ) -> Float[Array, " shell"]:
        return parameters["phi"]

    def _shells(self, d: int) -> tuple[Float[np.ndarray, " shell"], Float[np.ndarray, " shell"]]:
        radii, sizes = super()._shells(d)
        if not self._phi(radii, d).any():
            raise InputError(
                "`function` is 0 on the whole grid, which allows no points. Make it positive near 0."
            )
        return radii, sizes

    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        try:
            # A JAX function gives concrete float64 values, even when the caller is being traced.
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                values = np.asarray(self.function(radii.copy()))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"`function` failed on an array of {len(radii)} radii ({type(error).__name__}: {error}). "
                f"Write it with NumPy or JAX operations, or wrap it in np.vectorize."
            ) from error
        if values.shape != radii.shape or values.dtype.kind not in "iuf":
            raise InputError(
                f"`function` must return one real number for each radius, but gave shape {values.shape} and "
                f"type {values.dtype} for shape {radii.shape}. Write it with elementwise operations."
            )
        if (bad := np.flatnonzero(~((values >= 0) & (values < 1)))).size:
            raise InputError(
                f"`function` gives {values[bad[0]]:g} at radius {radii[bad[0]]:g}, and a DPP needs "
                f"0 <= phi < 1 everywhere. Rescale it, or define it at that radius."
            )
        return values.astype(float)
