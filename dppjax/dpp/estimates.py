"""A spectrum's estimates from observed point patterns, with their standard errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from dppjax import checks
from dppjax.dpp.likelihood import Curvature, Likelihood, Logs, curvature, maximise
from dppjax.dpp.smooth import Parameters
from dppjax.errors import ConvergenceWarning, DataWarning, InputError, warn
from dppjax.tables import Section, Shown, Table, number

# The search cannot leave a limit that it starts on, so it starts at least this far inside, in logarithms.
START_MARGIN = 0.05
# A steep φ may have no room for the largest pattern. The start then doubles ρ, up to this many times.
MAX_DOUBLINGS = 6
# A steep φ makes steps in the likelihood, where L-BFGS can stall. It goes on once it forgets its history.
MAX_SEARCHES = 4
AT_LIMIT = 1e-4  # an estimate whose logarithm is this near to a limit's is on it
# In standard errors. A search that Newton's step would move by more has not found the maximum.
LARGEST_STEP = 0.01
# Of an estimate. Every spectrum allows these, and beyond them φ hardly changes its shape.
NU_LIMITS = (0.051, 99.0)
LEAST_GAIN = 1.35  # in log likelihood over independent points, which those pass by chance one time in twenty
SHARES = ("s", "fraction")  # the parameters that lie below 1


class Search(NamedTuple):
    """What a fit needs to know of a spectrum."""

    limits: dict[str, tuple[float, float]]  # of each parameter that can be estimated
    start: Callable[[float], dict[str, float]]  # the parameters at which ρ is a given number of points
    log_intensity: Callable[[Parameters], Any]  # log ρ


@dataclass(frozen=True, repr=False, eq=False)
class PatternFit(Shown):
    """A DPP that was fitted to point patterns by maximum likelihood.

    Attributes:
        family: The spectral density at the estimates, ready for `simulate`, `log_density` or a `Model`.
        estimates: The free parameters by name, and `rho` too if it follows from them.
        covariance: Theirs, in the same order, from the observed information; NaN where that gives none.
        log_likelihood: At the estimates. With `nonempty`, it is the sum of the patterns' `log_density`.
        converged: Whether the search ended at a maximum, which may lie on a parameter's limit.
    """

    family: Any
    estimates: dict[str, float]
    covariance: Float[np.ndarray, "estimate estimate"]
    log_likelihood: float
    converged: bool

    @property
    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self.estimates, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald's confidence intervals, formed for the logarithms. Those of `s` and `fraction` end at 1."""
        level = checks.positive("level", level, "Try level=0.95.", 1)
        quantile, found = NormalDist().inv_cdf((1 + level) / 2), {}
        for name, error in self.standard_errors.items():
            with np.errstate(over="ignore"):
                ends = self.estimates[name] * np.exp(
                    np.array([-1, 1]) * quantile * error / self.estimates[name]
                )
            low, high = np.minimum(ends, 1 if name in SHARES else np.inf).tolist()
            found[name] = low, high
        return found

    def _sections(self) -> Sequence[Section]:
        rows = [
            [name, *map(number, (self.estimates[name], self.standard_errors[name], *ends))]
            for name, ends in self.intervals().items()
        ]
        notes = [f"The log likelihood is {self.log_likelihood:.2f}."]
        notes += ["The search found no clear maximum."] * (not self.converged)
        table = Table(["", "estimate", "standard error", "2.5%", "97.5%"], rows)
        return [Section(f"{type(self.family).__name__} by maximum likelihood", table, notes)]


def estimate(
    likelihood: Likelihood, search: Search, density_at: Callable[..., Any], log_volume: float
) -> PatternFit:
    """Under float64. `family_at` takes the free parameters by name."""
    free, counts = likelihood.free, likelihood.mask.sum(axis=1)
    low, high = np.log([search.limits[name] for name in free]).T
    logs = _start(likelihood, search, low, high)
    for _ in range(MAX_SEARCHES):
        logs = np.asarray(maximise(likelihood, _inside(logs, low, high), low, high))
        found = Curvature(*map(np.asarray, curvature(likelihood, logs)))
        at_limit = np.where(found.score > 0, high - logs, logs - low) < AT_LIMIT
        if converged := _is_maximum(found, ~at_limit):
            break
    log_rho, slopes = jax.value_and_grad(lambda logs: search.log_intensity(likelihood.parameters(logs)))(logs)
    repels = found.log_likelihood > likelihood.of_poisson() + LEAST_GAIN
    # Without repulsion φ flattens until nearly all of it lies beyond the grid, and ρ then means nothing.
    converged = bool(converged and (repels or log_rho < math.log(2 * counts.mean())))
    # To take an estimate at its limit as known would understate the others' errors, so that comes last.
    varying = np.ones_like(at_limit) if _is_curved(found.information) else ~at_limit
    inverse = _inverse(found.information, varying) if converged else np.full_like(found.information, np.nan)

    # Each estimate's logarithm, and its derivatives in those of the free parameters.
    rows = {name: (logs[index], np.eye(len(free))[index]) for index, name in enumerate(free)}
    if np.any(slopes):
        rows.setdefault("rho", (float(log_rho), np.asarray(slopes)))
    estimates = {name: math.exp(log) for name, (log, _) in rows.items()}
    jacobian = np.array([estimates[name] * own for name, (_, own) in rows.items()])
    covariance = jacobian @ inverse @ jacobian.T
    is_held = ~jacobian[:, varying].any(axis=1)
    covariance[is_held], covariance[:, is_held] = np.nan, np.nan

    for index in np.flatnonzero(at_limit & repels):
        _warn_of_limit(free[index], estimates[free[index]], found.score[index] > 0)
    if not repels:
        warn(
            f"The patterns show no repulsion beyond chance: independent points, {counts.mean():.4g} to a "
            "window, fit them about as well. They may be too small to tell, or clustered, which no DPP is.",
            DataWarning if converged else ConvergenceWarning,
        )
    elif not converged:
        warn(
            f"The search found no clear maximum in {' and '.join(free)}, so there are no standard errors. "
            f"The patterns may be too small to tell. Name fewer parameters in `free`.",
            ConvergenceWarning,
        )
    constant = sum(math.lgamma(count + 1) + count * log_volume for count in counts)
    family = density_at(**{name: estimates[name] for name in free})
    return PatternFit(family, estimates, covariance, float(found.log_likelihood - constant), converged)


def _inside(logs: Logs, low: Logs, high: Logs) -> Logs:
    return np.clip(logs, low + START_MARGIN, high - START_MARGIN)


def _start(likelihood: Likelihood, search: Search, low: Logs, high: Logs) -> Logs:
    counts = likelihood.mask.sum(axis=1)
    for doublings in range(MAX_DOUBLINGS + 1):
        parameters = search.start(counts.mean() * 2**doublings)
        logs = _inside(np.log([parameters[name] for name in likelihood.free]), low, high)
        if np.isfinite(curvature(likelihood, logs).log_likelihood):
            return logs
    raise InputError(
        f"A pattern has no likelihood under this spectrum: two points nearly coincide, or φ has no room "
        f"for {counts.max()} points. Remove near duplicates, raise `n_frequencies`, lower `nu`, or name more "
        f"parameters in `free`."
    )


def _is_curved(information: Float[np.ndarray, "free free"]) -> bool:
    return bool(np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all())


def _is_maximum(found: Curvature, inside: Bool[np.ndarray, " free"]) -> bool:
    """In the parameters that are inside their limits."""
    if not _is_curved(found.information[np.ix_(inside, inside)]):
        return False
    return bool(found.score @ _inverse(found.information, inside) @ found.score < LARGEST_STEP**2)


def _inverse(
    information: Float[np.ndarray, "free free"], varying: Bool[np.ndarray, " free"]
) -> Float[np.ndarray, "free free"]:
    """The covariance of the logarithms, if those that are not `varying` are known."""
    block, inverse = np.ix_(varying, varying), np.zeros_like(information)
    inverse[block] = np.linalg.inv((information + information.T)[block] / 2)
    return inverse


def _warn_of_limit(name: str, value: float, is_upper: bool) -> None:
    cause = "The patterns say little about it, or this spectrum does not suit them."
    if name in SHARES and is_upper:
        cause = "The patterns are as regular as this spectrum allows, or more: try a larger `nu`."
    warn(
        f"`{name}` reached its {'upper' if is_upper else 'lower'} limit, {value:.4g}. {cause} "
        f"Standard errors at a limit are only a rough guide.",
        DataWarning,
    )
