"""Quantiles of one response, with the components of all draws pooled into one long mixture for each row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arrays import TINY, blocks
from dppjax.posterior.laws.law import Pooled
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import Budget

# A quantile takes several passes, each with a normal CDF for every term.
QUANTILE_BUDGET = Budget(fewest=64, most=4096, terms=1e7)
POOL_SIZE = 2**19  # the most numbers in an array over terms and rows
_TOLERANCE = 1e-6  # in the smaller tail's probability, relative to it
_MAX_STEPS = 200

Covariates = Float[np.ndarray, "row covariate"]
Pools = Sequence[tuple[Float[np.ndarray, "term row"], Pooled]]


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

    def terms(self, column: int) -> tuple[Float[np.ndarray, "term row"], Pooled]:
        """For one of the user's columns."""
        (law,) = self.mixture.marginal([column]).laws
        return self.weights, law.pooled(self.slots, self.draws, self.x - self.mixture.centre)


def pooled_quantiles(
    pools: Sequence[Pool], column: int, levels: Float[np.ndarray, " level"]
) -> Float[np.ndarray, "row level"]:
    """Of the mixture of all these pools, whose weights add up to 1 in each row."""
    terms = [own.terms(column) for own in pools]
    return np.reshape([quantile(terms, level) for level in levels], (len(levels), len(pools[0].x))).T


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


def quantile(pools: Pools, level: float) -> Float[np.ndarray, " row"]:
    """Invert mixtures' CDFs by Newton's method, with bisection wherever a step leaves the bracket."""
    pools = [(weights, own.among(pools)) for weights, own in pools]
    is_upper, is_whole = level > 0.5, all(own.is_whole for _, own in pools)
    tail = 1 - level if is_upper else level  # only the smaller one keeps its digits

    def excess_at(values: Float[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
        """Of the CDF over the level; and its slope."""
        sums = [
            [np.einsum("tr,tr->r", weights, part) for part in own.tails(values, is_upper)]
            for weights, own in pools
        ]
        tails, slope = np.sum(sums, axis=0)
        return tail - tails if is_upper else tails - tail, slope

    ends = np.hstack([np.broadcast_arrays(*own.bracket(level), weights)[:2] for weights, own in pools])
    low, high = ends[0].min(axis=0) - is_whole, ends[1].max(axis=0)
    if any(own.has_atom for _, own in pools):
        high = np.where(excess_at(low)[0] < 0, high, low)
    guess = np.einsum("tr,tr->r", np.concatenate([weights for weights, _ in pools]), ends.mean(axis=0)).clip(
        low, high
    )
    guess, unsolved = np.ceil(guess) if is_whole else guess, np.arange(len(guess))
    result = guess.copy()
    for _ in range(_MAX_STEPS):
        excess, slope = excess_at(guess)
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        newton = guess - excess / (slope + TINY)
        middle = np.floor((low + high) / 2) if is_whole else (low + high) / 2
        result[unsolved] = high if is_whole else guess
        go_on = (is_whole | (np.abs(excess) > _TOLERANCE * tail)) & (low < middle) & (middle < high)
        if not go_on.any():
            break
        guess = np.where((low < newton) & (newton < high) & (not is_whole), newton, middle)
        if not go_on.all():
            unsolved, guess, low, high = unsolved[go_on], guess[go_on], low[go_on], high[go_on]
            pools = [(weights[:, go_on], own.of_rows(go_on)) for weights, own in pools]
    return result
