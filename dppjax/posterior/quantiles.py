"""Quantiles of one response, with the components of all draws pooled into one long mixture for each row."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.numerics import elliptical
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.subsets import blocks
from dppjax.posterior.thinning import Budget

# A quantile takes several passes, each with a normal CDF for every term.
QUANTILE_BUDGET = Budget(fewest=64, most=4096, terms=1e7)
POOL_SIZE = 2**19  # the most numbers in an array over terms and rows
_TOLERANCE = 1e-6  # in the smaller tail's probability, relative to it
_MAX_STEPS = 200
_NORMAL_DF = 1e10  # stands for normal components among Student's, well within that tolerance

Covariates = Float[np.ndarray, "row covariate"]


class Pool(NamedTuple):
    """Some components of a mixture's draws, with their weights at some rows of covariates."""

    mixture: Mixture
    x: Covariates
    slots: Int[np.ndarray, " term"]
    draws: Int[np.ndarray, " term"]
    weights: Float[np.ndarray, "term row"]

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        x: Covariates,
        weights: Float[np.ndarray, "slot #row draw"],
        is_pooled: Bool[np.ndarray, "slot draw"],
    ) -> "Pool":
        """`weights` are those within each draw. The draws count equally."""
        slots, draws = np.nonzero(is_pooled)
        by_row = np.broadcast_to(weights, (mixture.n_slots, len(x), mixture.n_draws))
        return cls(mixture, x, slots, draws, by_row[slots, :, draws] / mixture.n_draws)

    def terms(self, column: int) -> tuple[Float[np.ndarray, "term #row"], ...]:
        """The weights, means, scales and degrees of freedom, for one of the user's columns."""
        own, slots, draws = self.mixture.marginal([column]), self.slots, self.draws
        means = np.broadcast_to(own.means_at(self.x)[slots, 0, :, draws], self.weights.shape)
        scales = np.sqrt(own.covariances[slots, 0, 0, draws])
        df = np.full(len(draws), _NORMAL_DF) if own.df is None else own.df[draws]
        return self.weights, means, scales[:, None], df[:, None]


def pooled_quantiles(
    pools: Sequence[Pool], column: int, levels: Float[np.ndarray, " level"]
) -> Float[np.ndarray, "row level"]:
    """Of the mixture of all these pools, whose weights add up to 1 in each row."""
    weights, means, scales, dfs = map(np.concatenate, zip(*(own.terms(column) for own in pools), strict=True))
    df = None if (dfs == _NORMAL_DF).all() else dfs
    found = np.empty((weights.shape[1], len(levels)))
    for position, level in enumerate(levels):
        found[:, position] = quantile(weights, means, scales, level, df)
    return found


def predictive_quantiles(
    fits: Sequence[tuple[float, Mixture, Covariates]], n_columns: int, levels: Float[np.ndarray, "*level"]
) -> Float[np.ndarray, "row *level column"]:
    """Of each column of a new response. Each fit has a share, its draws, and its covariates of the rows."""
    shares, mixtures, designs = zip(*fits, strict=True)
    distinct, inverse = distinct_rows(np.hstack(designs))
    ends = np.cumsum([design.shape[1] for design in designs])[:-1]
    found = np.empty((len(distinct), levels.size, n_columns))
    for rows in blocks(len(distinct), sum(mixture.size for mixture in mixtures), POOL_SIZE):
        pools = [
            Pool.of(mixture, x, share * mixture.weights_at(x), np.isfinite(mixture.log_weights))
            for share, mixture, x in zip(shares, mixtures, np.hsplit(distinct[rows], ends), strict=True)
        ]
        for column in range(n_columns):
            found[rows, :, column] = pooled_quantiles(pools, column, levels.ravel())
    return found[inverse].reshape(len(inverse), *levels.shape, n_columns)


def quantile(
    weights: Float[np.ndarray, "term row"],
    means: Float[np.ndarray, "term row"],
    scales: Float[np.ndarray, "term #row"],
    level: float,
    df: Float[np.ndarray, "term 1"] | None = None,
) -> Float[np.ndarray, " row"]:
    """Invert mixtures' CDFs by Newton's method, with bisection wherever a step leaves the bracket."""
    if level > 0.5:  # the CDF keeps its digits in the lower tail only
        return -quantile(weights, -means, scales, 1 - level, df)
    scales = np.broadcast_to(scales, means.shape)
    cdf, inverse = scipy.special.ndtr, scipy.special.ndtri
    if df is not None:
        cdf, inverse = partial(scipy.special.stdtr, df), partial(scipy.special.stdtrit, df)
    term_quantiles, log_peak = means + inverse(level) * scales, elliptical.log_peak(1, df, np)
    low, high = term_quantiles.min(axis=0), term_quantiles.max(axis=0)
    centre = (weights * means).sum(axis=0)
    variance = (weights * ((means - centre) ** 2 + scales**2)).sum(axis=0)
    guess = np.clip(centre + scipy.special.ndtri(level) * np.sqrt(variance), low, high)
    result, unsolved = guess.copy(), np.arange(len(guess))
    for _ in range(_MAX_STEPS):
        scores = (guess - means) / scales
        excess = np.einsum("tr,tr->r", weights, cdf(scores)) - level
        heights = np.exp(log_peak - np.minimum(elliptical.log_fall(scores**2, 1, df, np), 300))
        slope = np.einsum("tr,tr->r", weights, heights / scales)
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        newton, middle = guess - excess / slope, (low + high) / 2
        result[unsolved] = guess
        go_on = (np.abs(excess) > _TOLERANCE * level) & (low < middle) & (middle < high)
        if not go_on.any():
            break
        guess = np.where((low < newton) & (newton < high), newton, middle)
        if not go_on.all():
            unsolved, guess, low, high = unsolved[go_on], guess[go_on], low[go_on], high[go_on]
            weights, means, scales = weights[:, go_on], means[:, go_on], scales[:, go_on]
    return result
