"""Spectral densities tabulated on the host: Whittle–Matérn, generalized Cauchy and the user's own."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import scipy
from jaxtyping import Float

from dppjax import checks
from dppjax.dpp import lattice
from dppjax.dpp.repulsion import Repulsion, pad_options
from dppjax.dpp.spectra import Kernel, TableSpectrum
from dppjax.dpp.spectral import Spectral
from dppjax.errors import InputError

MAX_NU = 100


class _Tabulated(Spectral):
    """A density with no random ρ, so that one row of φ for each ν describes it."""

    @property
    def _cases(self) -> list[Self]:
        """The same density at each value of ν."""
        return [self._at(nu) for nu in self._options] if len(self._options) > 1 else [self]

    @abstractmethod
    def _intensity(self, d: int) -> float:
        """The ρ that is reported, when ν is fixed."""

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

    def __post_init__(self) -> None:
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


class WhittleMatern(_RangeFamily):
    """The DPP with the Whittle–Matérn spectral density

        φ(r) = f / (1 + (2παr)²)^(ν + d/2)

    Args:
        alpha: α, the range of the repulsion in widths of the window.
        nu: ν, the smoothness. A list is a uniform prior.
        fraction: f = ρ / ρ_max, where ρ_max = Γ(ν) / ((2α√π)^d Γ(ν + d/2)).
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1.
    """

    _family = "whittle_matern"

    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        return self.fraction * (1 + (2 * np.pi * self.alpha * radii) ** 2) ** -(self._options[0] + d / 2)

    def _intensity(self, d: int) -> float:
        (nu,) = self._options
        ratio = math.exp(math.lgamma(nu) - math.lgamma(nu + d / 2))
        return self.fraction * ratio / (2 * self.alpha * math.sqrt(math.pi)) ** d


class GeneralizedCauchy(_RangeFamily):
    """The DPP with the generalized Cauchy spectral density

        φ(r) = f · 2^(1-ν) (2παr)^ν K_ν(2παr) / Γ(ν)

    Args:
        alpha: α, the range of the repulsion in widths of the window.
        nu: ν, the shape. A list is a uniform prior.
        fraction: f = ρ / ρ_max, where ρ_max = Γ(ν + d/2) / ((α√π)^d Γ(ν)).
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1.
    """

    _family = "generalized_cauchy"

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

    def _intensity(self, d: int) -> float:
        (nu,) = self._options
        ratio = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))
        return self.fraction * ratio / (self.alpha * math.sqrt(math.pi)) ** d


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
