"""The verdict on a run: have its chains converged, and are their draws enough?

A few long chains are judged by split R-hat and the bulk ESS, from arviz-stats. Split R-hat does not suit many
short ones: it stays near sqrt(1 + 2 τ / draws) however many chains there are, converged or not. Those are
judged by comparing chain means, which are independent. That needs only NumPy, so the check that ends every
run does not wait for arviz-stats to import, which takes longer than all of the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real
from scipy import special

from dppjax.engine.run import N_STARTS, Draws

Trace = Real[np.ndarray, "chain draw"]

MANY_CHAINS = 2 * N_STARTS  # nested R-hat needs two chains from each start
MIN_DRAWS = 8  # a lone chain is cut into four parts, and each needs a variance
MIN_ESS = 100
MAX_NESTED_RHAT = 1.01
MAX_DRIFT = 0.1  # posterior standard deviations
MAX_MEMORY = 0.1  # share of the posterior variance
# With many chains a limit counts as passed only if chance alone would go so far less often than this.
FALSE_ALARM = 1e-4


class Statistic(NamedTuple):
    value: float
    p_value: float  # of a value this large, if the chains had converged

    def exceeds(self, limit: float) -> bool:
        return self.value > limit and self.p_value < FALSE_ALARM


def monitored(draws: Draws) -> dict[str, Trace]:
    """The quantities to check. None depends on how the components are labelled."""
    traces = {"n_clusters": draws.n_clusters, "log_likelihood": draws.log_likelihood}
    if "mass" not in draws.hyperparameters:  # a Dirichlet process has no K apart from its clusters
        traces = {"n_components": draws.n_components, **traces}
    for name, values in draws.hyperparameters.items():
        for index in np.ndindex(values.shape[2:]):
            trace = values[(..., *index)]
            if not is_constant(trace):
                traces[f"{name}{list(index)}" if values[0, 0].size > 1 else name] = trace
    return traces


def is_constant(trace: Trace) -> bool:
    return trace.size == 0 or bool(trace.min() == trace.max())


def find_problems(draws: Draws) -> list[str]:
    """One sentence for each quantity that fails; none if the run can be trusted."""
    n_chains, n_draws = draws.n_components.shape
    if n_draws < MIN_DRAWS:
        return [f"judging convergence takes {MIN_DRAWS} draws a chain, and there are {n_draws}"]
    judge = _judge_many_chains if n_chains >= MANY_CHAINS else _judge_few_chains
    problems = []
    for name, trace in monitored(draws).items():
        if not np.isfinite(trace).all():
            problems.append(f"{name} is not finite in some draws")
        elif is_constant(trace):
            continue
        elif (trace == trace[:, :1]).all():
            problems.append(f"chains are stuck at different {name}, from {trace.min():g} to {trace.max():g}")
        elif failure := judge(trace):
            problems.append(f"{name} {failure}")
    return problems


def _judge_few_chains(trace: Trace) -> str | None:
    # At a given total ESS, split R-hat grows with the number of chains that share it.
    limit = 1.05 if len(trace) < 8 else 1.1
    if (rhat := split_rhat(trace)) > limit:
        return f"differs between chains or their halves (R-hat {rhat:.3f}, limit {limit})"
    return _judge_size(effective_size(trace))


def _judge_many_chains(trace: Trace) -> str | None:
    scores = normal_scores(trace)
    if (rhat := nested_rhat(scores)).exceeds(MAX_NESTED_RHAT):
        return f"depends on where the chains started (nested R-hat {rhat.value:.3f}, limit {MAX_NESTED_RHAT})"
    # Nested R-hat is blind to a bias that all starts share, and to traps that chains fall into at random.
    if (shift := drift(scores)).exceeds(MAX_DRIFT):
        return f"is still drifting (by {shift.value:.2f} standard deviations, limit {MAX_DRIFT})"
    if (share := memory(scores)).exceeds(MAX_MEMORY):
        return f"stays at different levels in different chains (memory {share.value:.2f}, limit {MAX_MEMORY})"
    return _judge_size(_size_from_chain_means(scores))


def _judge_size(size: float) -> str | None:
    return f"has only {int(size)} effective draws (at least {MIN_ESS} are needed)" if size < MIN_ESS else None


def normal_scores(trace: Trace) -> Float[np.ndarray, "chain draw"]:
    """Rank-normalise: the normal quantiles of the pooled ranks, with ties at their average rank."""
    _, which, counts = np.unique(trace.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))[which].reshape(trace.shape)


def nested_rhat(scores: Trace) -> Statistic:
    """Nested R-hat over the groups of chains that share a start, with the F test of those groups.

    It equals that of arviz-stats, which however needs groups of one size.
    """
    n_chains = len(scores)
    means, variances = scores.mean(axis=1), scores.var(axis=1, ddof=1)
    groups = [slice(start, None, N_STARTS) for start in range(N_STARTS)]
    sizes = np.array([len(means[group]) for group in groups])
    group_means = np.array([means[group].mean() for group in groups])
    between_chains = np.array([means[group].var(ddof=1) for group in groups])
    within_chains = np.array([variances[group].mean() for group in groups])

    explained = sizes @ (group_means - means.mean()) ** 2 / (N_STARTS - 1)
    unexplained = (sizes - 1) @ between_chains / (n_chains - N_STARTS)
    value = np.sqrt(1 + _ratio(group_means.var(ddof=1), (between_chains + within_chains).mean()))
    p_value = special.fdtrc(N_STARTS - 1, n_chains - N_STARTS, _ratio(explained, unexplained))
    return Statistic(float(value), float(p_value))


def drift(scores: Trace) -> Statistic:
    """How far the mean moves from the first third of the draws to the last, with the paired t test."""
    early, late = _outer_thirds(scores)
    change = late - early
    t = _ratio(abs(change.mean()), change.std(ddof=1) / np.sqrt(len(change)))
    return Statistic(_ratio(abs(change.mean()), scores.std()), float(2 * special.stdtr(len(change) - 1, -t)))


def memory(scores: Trace) -> Statistic:
    """The share of the variance that stays with a chain from its first third to its last.

    It is 0 for chains that forget where they were, and 1 for chains that never move. The test is that of the
    correlation, across chains, between the means of the two thirds.
    """
    covariance = np.cov(*_outer_thirds(scores))
    shared, freedom = max(covariance[0, 1], 0.0), len(scores) - 2
    residual = max(covariance[0, 0] * covariance[1, 1] - shared**2, 0.0)
    t = _ratio(shared, np.sqrt(residual / freedom))
    return Statistic(min(_ratio(shared, scores.var()), 1.0), float(special.stdtr(freedom, -t)))


def split_rhat(trace: Trace) -> float:
    """Rank-normalised split R-hat. The halves of a lone chain stand in for two chains."""
    if len(trace) == 1:
        trace = trace[0, trace.size % 2 :].reshape(2, -1)
    if is_constant(trace):
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never move give infinity
        value = float(_arviz().rhat(trace.astype(float), method="rank"))
    # Splitting drops the middle one of an odd number of draws, which may be the only one that differs.
    return 1.0 if np.isnan(value) else value


def effective_size(trace: Trace) -> float:
    """The number of independent draws that would locate the bulk of the distribution as well."""
    if len(trace) >= MANY_CHAINS:
        return _size_from_chain_means(normal_scores(trace))
    return float(_arviz().ess(trace.astype(float), method="bulk"))


def error_of_mean(trace: Trace) -> float:
    """The Monte Carlo standard error of a trace's mean; NaN for a lone chain that is too short to tell."""
    n_chains, n_draws = trace.shape
    if n_chains >= MANY_CHAINS or (n_chains > 1 and n_draws < MIN_DRAWS):
        # Chains are independent, so this holds at any autocorrelation.
        return float(trace.mean(axis=1, dtype=float).std(ddof=1) / np.sqrt(n_chains))
    if n_draws < MIN_DRAWS:
        return np.nan
    if is_constant(trace):
        return 0.0
    values = trace.astype(float)
    spread = values.std()  # divided out because arviz-stats takes a trace in tiny units for a constant
    return float(spread * _arviz().mcse((values - values.mean()) / spread, method="mean"))


def _size_from_chain_means(scores: Trace) -> float:
    return min(_ratio(scores.var(), error_of_mean(scores) ** 2), float(scores.size))


def _outer_thirds(scores: Trace) -> tuple[Float[np.ndarray, " chain"], Float[np.ndarray, " chain"]]:
    third = scores.shape[1] // 3
    return scores[:, :third].mean(axis=1), scores[:, -third:].mean(axis=1)


def _ratio(numerator: float, denominator: float) -> float:
    """For quantities that are not negative: nothing over nothing is 0, and something over nothing is inf."""
    if denominator > 0:
        return float(numerator / denominator)
    return np.inf if numerator > 0 else 0.0


def _arviz() -> Any:
    from arviz_stats.base import array_stats

    return array_stats
