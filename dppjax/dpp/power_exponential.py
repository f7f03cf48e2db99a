"""The power exponential spectral density."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import Float, Int

from dppjax import checks
from dppjax.dpp import counts, lattice, simulation, theta
from dppjax.dpp.density import Process
from dppjax.dpp.elicitation import match_moments
from dppjax.dpp.estimates import NU_LIMITS, Search
from dppjax.dpp.patterns import is_traced, traced_number
from dppjax.dpp.repulsion import Repulsion, pad_options
from dppjax.dpp.shifted_gamma import MAX_RHO, ShiftedGamma
from dppjax.dpp.smooth import GaussianKernel, GridKernel, Parameters, SmoothKernel
from dppjax.dpp.spectra import PowerSpectrum, Spectrum
from dppjax.dpp.spectral import Spectral
from dppjax.errors import InputError

MIN_NU, MAX_NU = 0.05, 10_000
# From this log of its exponent φ is 0 in float64. A cap there keeps its derivatives from overflowing.
LAST_LOG_DECAY = 7.0
RHO_LIMITS = (1e-6, MAX_RHO - 1)  # of an estimate
PEAK_LIMITS = (1.01 * theta.MIN_PEAK, 0.9999 * theta.MAX_PEAK)  # of an estimate: what every form of φ allows


@dataclass(frozen=True)
class PowerExponential(Spectral):
    """The DPP with the power exponential spectral density

        φ(r) = s^d exp(-(s √π r)^ν (Γ(d/ν + 1) / (ρ Γ(d/2 + 1)))^(ν/d))

    Args:
        rho: ρ = ∫φ, close to the expected number of points in the window: a number or a `ShiftedGamma`.
        nu: ν. Larger values repel more and make the count less variable. A list is a uniform prior.
        s: Sets the peak φ(0) = s^d. By default the peak is 1/2 in every dimension.
        n_frequencies: N of the grid {-N..N}^d; 50 by default at d = 1. With ν = 2 at d > 1 the sums run
            over the whole lattice, and only `eigenvalues` uses N.
    """

    rho: float | ShiftedGamma = field(default_factory=ShiftedGamma)
    nu: float | Sequence[float] = 2.0
    s: float | None = None
    n_frequencies: int | None = None
    _kind = "power_exponential"
    _estimated = ("rho", "s")

    def __post_init__(self) -> None:
        self._refuse_traced()
        if not isinstance(self.rho, ShiftedGamma):
            remedy = "It is the expected number of points: try rho=3, or rho=ShiftedGamma(1, 1) for a prior."
            object.__setattr__(self, "rho", checks.positive("rho", self.rho, remedy, MAX_RHO))
        self._check_shape(MAX_NU)
        if min(self._options) < MIN_NU:
            raise InputError(f"`nu` must be at least {MIN_NU}, not {min(self._options):g}. Try nu=2.")
        if self.s is not None:
            object.__setattr__(self, "s", checks.positive("s", self.s, "Leave it out for a peak of 1/2.", 1))
        # The peak never grows with d, so what fails here fails in every dimension.
        self._floor(self._options[0], 1)

    @staticmethod
    def rho_for(
        mean_k: float,
        nu: float = 2,
        s: float | None = None,
        d: int = 1,
        nonempty: bool = True,
        n_frequencies: int | None = None,
    ) -> float:
        """The fixed ρ with E(K) = `mean_k`, where K ≥ 1 if `nonempty`."""
        mean_k = checks.positive("mean_k", mean_k, "It is the expected number of points.", MAX_RHO / 2)
        nu = checks.positive("nu", nu, "Give one value, such as nu=2.")
        d = lattice.check_dimension(d)

        def mean_at(log_rho: float) -> float:
            ((_, phi, sizes),) = PowerExponential(math.exp(log_rho), nu, s, n_frequencies)._mixture(d)
            return counts.mean_count(phi[0], sizes, nonempty)

        low, high = -200.0, math.log(min(100 * mean_k, MAX_RHO - 1))
        least, most = mean_at(low), mean_at(high)
        if mean_k <= least * (1 + 1e-12):
            raise InputError(
                f"`mean_k` must be above {least:.4g}, which is E(K) as rho tends to 0. Raise it."
            )
        if mean_k >= most:
            raise InputError(
                f"`mean_k` = {mean_k:g} is more than this grid can give ({most:.4g}). Raise `n_frequencies`."
            )
        found = scipy.optimize.brentq(lambda log_rho: mean_at(log_rho) - mean_k, low, high, xtol=1e-13)
        return math.exp(found)

    @staticmethod
    def from_moments(
        mean_k: float,
        sd_k: float | None = None,
        *,
        nu: float | Sequence[float] | None = None,
        s: float | None = None,
        d: int = 1,
        nonempty: bool = True,
        n_frequencies: int | None = None,
    ) -> "PowerExponential":
        """The prior whose K has this mean and standard deviation.

        If K is to vary more than it does at a fixed ρ, then ρ gets a `ShiftedGamma`. If less, ρ is fixed and
        the repulsion is made stronger: by `s`, and then by `nu`, unless you state them.

        Args:
            mean_k: E(K).
            sd_k: The standard deviation of K. By default ρ is fixed, and K varies as that makes it.
            nu: ν, which is otherwise 2 unless `sd_k` needs more.
            s: Sets the peak s^d, which is otherwise 1/2 unless `sd_k` needs more.
            d: The number of coordinates, or of numeric responses, that the prior is meant for.
            nonempty: Whether the moments are given K ≥ 1, as in a mixture.
            n_frequencies: N of the grid.

        Example:
            >>> law = PowerExponential.from_moments(5, 3).prior_k()
            >>> round(float(law @ np.arange(len(law))), 4)
            5.0
        """
        mean_k = checks.positive("mean_k", mean_k, "It is the expected number of points.", MAX_RHO / 2)
        if sd_k is not None:
            sd_k = checks.positive("sd_k", sd_k, "It is the standard deviation of the number of points.")
        d, nonempty = lattice.check_dimension(d), checks.flag("nonempty", nonempty)
        density = PowerExponential(mean_k, 2.0 if nu is None else nu, s, n_frequencies)
        return match_moments(density, mean_k, sd_k, d, nonempty, may_set_nu=nu is None)

    def build(self, d: int = 1) -> Repulsion:
        d = lattice.check_dimension(d)
        self._warn_if_truncated(d)
        spectrum: Spectrum
        if self._uses_theta(d):
            spectrum = theta.ThetaSpectrum.of(self._peak(d), d)
        else:
            log_unit_scales = pad_options([self._log_unit_scale(nu, d) for nu in self._options])
            fields = np.asarray(self._peak(d)), log_unit_scales, np.log(np.maximum(self._shells(d)[0], 1))
            spectrum = PowerSpectrum.on(lattice.grid_extent(self.n_frequencies, d), d, *fields)
        prior = self.rho if isinstance(self.rho, ShiftedGamma) else ShiftedGamma()
        return Repulsion(
            random_rho=np.asarray(prior is self.rho),
            rho_shape=np.asarray(prior.shape),
            rho_rate=np.asarray(prior.rate),
            n_nu=np.asarray(len(self._options), np.int32),
            nu_options=pad_options(self._options),
            rho_floors=pad_options([self._floor(nu, d) for nu in self._options]),
            spectrum=spectrum,
        )

    def _peak(self, d: int) -> float:
        peak = 0.5 if self.s is None else self.s**d
        if not 1e-12 <= peak <= 0.9999:
            raise InputError(
                f"`s` = {self.s} makes the peak s^d = {peak:.6g} at d = {d}, and it must lie between 1e-12 "
                f"and 0.9999. Leave `s` out for a peak of 1/2."
            )
        return peak

    def _uses_theta(self, d: int) -> bool:
        if d == 1 or self._options != (2,):
            return False
        if not theta.MIN_PEAK <= self._peak(d) <= theta.MAX_PEAK:
            raise InputError(
                f"`s` = {self.s} makes the peak s^d = {self._peak(d):.4g} at d = {d}, and with nu = 2 it "
                f"must lie between {theta.MIN_PEAK} and {theta.MAX_PEAK}. Leave `s` out for a peak of 1/2."
            )
        return True

    def _floor(self, nu: float, d: int) -> float:
        """M(s, ε, ν), or ρ itself if that is fixed."""
        peak = self._peak(d)
        if not isinstance(self.rho, ShiftedGamma):
            return self.rho
        if self.rho.epsilon >= peak:
            raise InputError(
                f"`epsilon` = {self.rho.epsilon:g} must be below the peak of the spectral density, "
                f"s^d = {peak:.4g} at d = {d}. Lower `epsilon` or raise `s`."
            )
        floor = 4 * peak * math.gamma(1 / nu + 1) / math.log(peak / self.rho.epsilon) ** (1 / nu)
        if floor >= MAX_RHO:
            raise InputError(
                f"`nu` = {nu:g} and `epsilon` = {self.rho.epsilon:g} put rho above {floor:.3g}, and the "
                f"limit is {MAX_RHO:,}. Raise `nu` or lower `epsilon`."
            )
        return floor

    def _log_unit_scale(self, nu: float, d: int) -> float:
        """log a at ρ = 1, where φ(r) = c exp(-(a r)^ν) and a is proportional to ρ^(-1/d)."""
        log_ratio = math.log(self._peak(d)) + math.lgamma(d / nu + 1) - math.lgamma(d / 2 + 1)
        return math.log(math.pi) / 2 + log_ratio / d

    def _scale(self, rho: Any, nu: float, d: int) -> Any:
        return math.exp(self._log_unit_scale(nu, d)) * rho ** (-1 / d)

    def _phi_at(self, radii: np.ndarray, rho: Any, nu: float, d: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._peak(d) * np.exp(-((self._scale(rho, nu, d) * radii) ** nu))

    def _phi(self, radii: Float[np.ndarray, " radius"], d: int) -> Float[np.ndarray, " radius"]:
        return self._phi_at(radii, self.rho, self._options[0], d)

    def _given(self, rho: Any, nu: Any) -> "PowerExponential":
        if isinstance(rho := self.rho if rho is None else rho, ShiftedGamma):
            raise InputError("`rho` is random here, so say which value you mean, as in rho=3.")
        return replace(self, rho=rho)._at(nu)

    def _process(self, d: int, rho: Any, nu: Any, alpha: Any) -> tuple[SmoothKernel, Process]:
        if not is_traced(rho):
            return super()._process(d, rho, nu, alpha)
        rho = traced_number("rho", rho)
        smooth, process = super()._process(d, 1.0, nu, alpha)
        repulsion = replace(process.repulsion, random_rho=np.asarray(True), rho_floors=pad_options([0]))
        return smooth, Process(repulsion, rho, process.parameters | {"rho": rho}, (rho > 0) & (rho < np.inf))

    def _parameters(self, d: int) -> dict[str, Any]:
        return {"rho": self.rho, "s": self._peak(d) ** (1 / d), "nu": self._options[0]}

    def _smooth(self, d: int, free: tuple[str, ...] = ()) -> SmoothKernel:
        if "nu" not in free and self._uses_theta(d):
            return GaussianKernel.up_to(theta.MAX_PEAK if "s" in free else self._peak(d), d)
        return GridKernel(_smooth_phi, lattice.grid_extent(self.n_frequencies, d), d)

    def _search(self, d: int, free: tuple[str, ...]) -> Search:
        if "rho" not in free and isinstance(self.rho, ShiftedGamma):
            raise InputError("`rho` is random here. Give it a value, as in rho=3, or name it in `free`.")
        low, high = (peak ** (1 / d) for peak in PEAK_LIMITS)
        return Search(
            {"rho": RHO_LIMITS, "s": (low, high), "nu": NU_LIMITS},
            lambda count: self._parameters(d) | ({"rho": count} if "rho" in free else {}),
            lambda parameters: jnp.log(parameters["rho"]),
        )

    def _reach(self, rho: float, d: int) -> int:
        """The radius that holds all but 1e-17 of the Gaussian φ, by the tail of a chi-squared."""
        return math.ceil(math.sqrt(d / 2 + math.sqrt(40 * d) + 40) / self._scale(rho, 2, d))

    def _mixture(self, d: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for nu in self._options:
            excess, weights = np.zeros(1), np.ones(1)
            if isinstance(self.rho, ShiftedGamma):
                # A large ν switches each frequency on within a narrow range of ρ, and a wide prior spreads
                # the nodes. Both need more of them.
                step = min(0.4, 2.5 / nu) * math.sqrt(min(1, self.rho.rate, self.rho.shape))
                excess, weights = counts.gamma_quadrature(self.rho.shape, self.rho.rate, max(step, 0.01))
            rho = self._floor(nu, d) + excess
            # Blocks of similar ρ keep the arrays of the small ones short.
            for block in np.array_split(np.arange(len(rho)), math.ceil(len(rho) / 128)):
                if self._uses_theta(d):
                    radii, sizes = lattice.shells(self._reach(rho[block].max(), d), d, ball=True)
                else:
                    radii, sizes = self._shells(d)
                yield weights[block] / len(self._options), self._phi_at(radii, rho[block, None], nu, d), sizes

    def _draw(self, generator: np.random.Generator, d: int) -> "PowerExponential":
        nu = self._options[generator.integers(len(self._options))]
        rho = self._floor(nu, d)
        if isinstance(self.rho, ShiftedGamma):
            rho += generator.gamma(self.rho.shape) / self.rho.rate
        return self._given(rho, nu)

    def _keep_frequencies(
        self, generator: np.random.Generator, d: int, nonempty: bool
    ) -> Int[np.ndarray, "kept d"]:
        if not self._uses_theta(d):
            return super()._keep_frequencies(generator, d, nonempty)
        return simulation.keep_from_gaussian(
            generator, self._peak(d), self._scale(self.rho, 2, d) ** 2, d, nonempty
        )

    def _marginal(self, d: int) -> Float[np.ndarray, " frequency"]:
        if not self._uses_theta(d):
            return super()._marginal(d)
        reach = self._reach(self._floor(2, d), d)
        return self._phi(np.abs(np.arange(-reach, reach + 1.0)), d)

    def _lost_share(self, d: int) -> float:
        """∫φ outside the ball with the grid's volume, over ρ, at the prior mean of ρ, averaged over ν."""
        if self._uses_theta(d):
            return 0.0
        side = 2 * lattice.grid_extent(self.n_frequencies, d) + 1
        radius = side * math.gamma(d / 2 + 1) ** (1 / d) / math.sqrt(math.pi)
        excess = self.rho.shape / self.rho.rate if isinstance(self.rho, ShiftedGamma) else 0
        shares = []
        for nu in self._options:
            log_edge = nu * math.log(self._scale(self._floor(nu, d) + excess, nu, d) * radius)
            if log_edge < -30:  # φ is flat over the grid, and the power would underflow
                shares.append(-math.expm1(log_edge * d / nu - math.lgamma(d / nu + 1)))
            elif log_edge < math.log(2 * d / nu + 40):  # beyond, under 1e-8 is lost, and SciPy need not load
                shares.append(scipy.special.gammaincc(d / nu, math.exp(log_edge)))
        return float(sum(shares) / len(self._options))


def _smooth_phi(parameters: Parameters, radii: Float[np.ndarray, " shell"], d: int) -> Float[Array, " shell"]:
    rho, s, nu = (parameters[name] for name in ("rho", "s", "nu"))
    log_ratio = lax.lgamma(d / nu + 1) - math.lgamma(d / 2 + 1) - jnp.log(rho)
    log_decay = nu * (jnp.log(s * math.sqrt(math.pi) * radii[1:]) + log_ratio / d)
    return s**d * jnp.append(1, jnp.exp(-jnp.exp(jnp.minimum(log_decay, LAST_LOG_DECAY))))
