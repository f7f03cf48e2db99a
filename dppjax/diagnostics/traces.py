"""Statistics of one quantity's draws: R-hats, effective sizes and Monte Carlo errors.

Split R-hat and the ESS are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the tests
hold them equal to arviz-stats. That library takes seconds to import, and these end every run.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int, Shaped

Values = Shaped[np.ndarray, "chain draw"]

N_STARTS = 16
"""Chain c starts from point c % N_STARTS. Nested R-hat needs groups of chains that share a start."""

N_TEAMS = 4
MANY_CHAINS = 2 * N_STARTS  # nested R-hat needs two chains from each start
MIN_DRAWS = 8  # a lone chain is cut into four parts, and each needs a variance
SETTLED = 0.97


class Statistic(NamedTuple):
    value: float = np.nan
    p_value: float = 1.0  # of a value this large, if the chains had converged

    def exceeds(self, limit: float, false_alarm: float) -> bool:
        return self.value > limit and self.p_value < false_alarm


class Trace:
    """The draws of one quantity. The stopping rule, the verdict and the tables share its statistics."""

    def __init__(self, values: Values) -> None:
        self.values, self.many_chains = values, len(values) >= MANY_CHAINS

    @cached_property
    def is_settled(self) -> bool:
        """Whether it is constant, or a count at which every chain stays but for brief visits to others.

        The ESS and R-hat of such a count describe its handful of visits, which change no answer.
        """
        if self.values.dtype.kind not in "iu":
            return is_constant(self.values)
        shares = (self.values == np.bincount(self.values.ravel()).argmax()).mean(axis=1)
        return bool(shares.mean() >= SETTLED and shares.min() > 0.5)

    @cached_property
    def rhat(self) -> float:
        """Rank-normalised split R-hat: the larger of those for the location and for the spread."""
        parts = _halves(self.values)
        scores = self._split_scores
        if len(parts) == 2:  # a lone chain stands in for two
            scores = normal_scores(parts := _halves(parts))
        return max(_rhat(scores), _rhat(normal_scores(np.abs(parts - np.median(parts)))))

    @cached_property
    def size(self) -> float:
        """The number of independent draws that would locate the bulk of the distribution as well."""
        if is_constant(self.values):
            return float(self.values.size)
        if not self.many_chains:
            return _size_from_autocorrelations(self._split_scores)
        return min(_ratio(self._scores.var(), error_of_mean(self._scores) ** 2), float(self.values.size))

    @cached_property
    def nested_rhat(self) -> Statistic:
        return nested_rhat(self._scores)

    @cached_property
    def drift(self) -> Statistic:
        """How far the mean moves from the first third of the draws to the last, with the paired t test."""
        if len(self.values) < 2:
            return Statistic()
        change = np.subtract(*self._outer_thirds)
        t = _ratio(abs(change.mean()), change.std(ddof=1) / np.sqrt(len(change)))
        p_value = 2 * scipy.special.stdtr(len(change) - 1, -t)
        return Statistic(_ratio(abs(change.mean()), self._scores.std()), float(p_value))

    @cached_property
    def memory(self) -> Statistic:
        """The share of the variance that stays with a chain from its first third to its last.

        It is 0 for chains that forget where they were, and 1 for chains that never move. The test is that of
        the correlation, across chains, between the means of the two thirds.
        """
        if len(self.values) < 3:
            return Statistic()
        covariance = np.cov(*self._outer_thirds)
        shared, freedom = max(covariance[0, 1], 0.0), len(self.values) - 2
        residual = max(covariance[0, 0] * covariance[1, 1] - shared**2, 0.0)
        t = _ratio(shared, np.sqrt(residual / freedom))
        p_value = float(scipy.special.stdtr(freedom, -t))
        return Statistic(min(_ratio(shared, self._scores.var()), 1.0), p_value)

    @cached_property
    def share_errors(self) -> Float[np.ndarray, " k"]:
        """Of a count: the error of each value's probability, from the least drawn to the largest."""
        return np.array(
            [error_of_mean(self.values == k) for k in range(self.values.min(), self.values.max() + 1)]
        )

    @cached_property
    def _scores(self) -> Float[np.ndarray, "chain draw"]:
        return normal_scores(self.values)

    @property
    def _split_scores(self) -> Float[np.ndarray, "half draw_in_half"]:
        is_odd = self.values.shape[1] % 2  # the middle draw is then left out of the ranks
        return normal_scores(_halves(self.values)) if is_odd else _halves(self._scores)

    @property
    def _outer_thirds(self) -> tuple[Float[np.ndarray, " chain"], Float[np.ndarray, " chain"]]:
        third = self.values.shape[1] // 3
        return self._scores[:, :third].mean(axis=1), self._scores[:, -third:].mean(axis=1)


def teams(n_chains: int) -> Int[np.ndarray, " chain"]:
    """Only the chains of one team help each other in warm-up. A start belongs to one team."""
    chains = np.arange(n_chains)
    return chains if n_chains < 4 else chains // 2 % N_TEAMS


def is_constant(trace: Values) -> bool:
    return trace.size == 0 or bool(trace.min() == trace.max())


def normal_scores(trace: Values) -> Float[np.ndarray, "chain draw"]:
    """Rank-normalise: the normal quantiles of the pooled ranks, with ties at their average rank."""
    if trace.dtype.kind in "iu":  # counts need no sorting
        which = trace.ravel() - trace.min()
        counts = np.bincount(which)
    else:
        _, which, counts = np.unique(trace.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return scipy.special.ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))[which].reshape(trace.shape)


def nested_rhat(scores: Values) -> Statistic:
    """Nested R-hat over the groups of chains that share a start, with the F test of those groups.

    The groups may differ in size. Margossian and others (2024), Nested R-hat.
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
    p_value = scipy.special.fdtrc(N_STARTS - 1, n_chains - N_STARTS, _ratio(explained, unexplained))
    return Statistic(float(value), float(p_value))


def error_of_mean(trace: Values) -> float:
    """The Monte Carlo standard error of a trace's mean; NaN for a lone chain that is too short to tell."""
    n_chains, n_draws = trace.shape
    # Chains are independent, so this holds at any autocorrelation. Few of them give it only roughly.
    between = trace.mean(axis=1, dtype=float).std(ddof=1) / np.sqrt(n_chains) if n_chains > 1 else np.nan
    if n_chains >= N_STARTS or n_draws < MIN_DRAWS:
        return float(between)
    return float(np.fmax(between, trace.std(ddof=1, dtype=float) / np.sqrt(size_of_mean(trace))))


def size_of_mean(trace: Values) -> float:
    """The number of independent draws that would locate the mean as well."""
    return _size_from_autocorrelations(_halves(trace.astype(float)))


def _size_from_autocorrelations(chains: Float[np.ndarray, "chain draw"]) -> float:
    """Geyer's initial monotone sequence, on autocorrelations that count differences between chains."""
    if is_constant(chains):
        return float(chains.size)
    n_draws, means = chains.shape[1], chains.mean(axis=1)
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * n_draws)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0))[:n_draws] / n_draws
    within, pooled = autocovariance[0] * n_draws / (n_draws - 1), autocovariance[0] + means.var(ddof=1)
    correlations = np.append(1, 1 - (within - autocovariance[1:]) / pooled)

    n_pairs = (n_draws - 1) // 2
    pairs = correlations[: 2 * n_pairs].reshape(n_pairs, 2).sum(axis=1)
    end = min(np.flatnonzero(pairs <= 0), default=n_pairs - 1)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _rhat(chains: Float[np.ndarray, "chain draw"]) -> float:
    if is_constant(chains):
        return 1.0
    between, within = chains.mean(axis=1).var(ddof=1), chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt(_ratio(between, within) + 1 - 1 / chains.shape[1]))


def _halves(trace: Values) -> Shaped[np.ndarray, "half draw_in_half"]:
    half = trace.shape[1] // 2
    return np.vstack([trace[:, :half], trace[:, -half:]])


def _ratio(numerator: float, denominator: float) -> float:
    """For quantities that are not negative: nothing over nothing is 0, and something over nothing is inf."""
    if denominator > 0:
        return float(numerator / denominator)
    return np.inf if numerator > 0 else 0.0
