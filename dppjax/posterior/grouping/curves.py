"""The groups along covariates or along one response: shares, densities, quantiles and cut-offs."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax.data import View
from dppjax.data.kinds import unwrapped
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import quantile_levels
from dppjax.posterior.arrays import blocks, log_sum
from dppjax.posterior.grouping.draws import Covariates, GroupedDraws
from dppjax.posterior.laws.counts import Counts
from dppjax.posterior.quantiles import POOL_SIZE, Pool, pooled_quantiles

_CUTOFF_POINTS = 129  # of the grid on which a cut-off is bracketed, and then interpolated linearly


@dataclass(frozen=True, eq=False)
class Band:
    """A posterior mean, and the ends of a credible interval with equal tails and probability `level`."""

    mean: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]
    level: float


def summarised(draws: Float[np.ndarray, "draw *shape"], level: float) -> Float[np.ndarray, "3 *shape"]:
    return np.array([draws.mean(axis=0), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)])


def shares(draws: GroupedDraws, x: Covariates, level: float) -> Float[np.ndarray, "3 row group"]:
    (distinct, inverse), members = distinct_rows(x), draws.members
    parts = []
    for rows in blocks(len(distinct), draws.owners.size):
        found = (members @ np.moveaxis(draws.mixture.weights_at(distinct[rows]), 2, 0)).mT
        parts.append(np.broadcast_to(summarised(found, level), (3, rows.stop - rows.start, members.shape[1])))
    return np.concatenate(parts, axis=1)[:, inverse]


def means(
    draws: GroupedDraws, view: View, column: int, x: Covariates, level: float
) -> Float[np.ndarray, "3 row group"]:
    (distinct, inverse), mixture, parts = distinct_rows(x), draws.mixture.marginal([column]), []
    for rows in blocks(len(distinct), draws.members.size):
        shape = mixture.n_slots, rows.stop - rows.start, mixture.n_draws
        logits = np.where(
            draws.members.transpose(2, 1, 0)[:, :, None] > 0,
            mixture.logits_at(distinct[rows])[:, None],
            -np.inf,
        )
        raw = np.broadcast_to(mixture.raw_moments(distinct[rows]), (2, *shape))
        found = mixture.mean_and_sd(
            np.einsum("kgrs,mkrs->msrg", np.exp(logits - log_sum(logits.copy())), raw)
        )[0]
        parts.append(
            summarised(unwrapped(found, view.periods[column]) if column in view.periods else found, level)
        )
    return np.concatenate(parts, axis=1)[:, inverse]


def log_densities(
    draws: GroupedDraws, column: int, points: Float[np.ndarray, " point"], x: Covariates
) -> Float[np.ndarray, "draw group point"]:
    """The log of each group's share times its density, where that product is averaged over the rows of x."""
    mixture, (distinct, counts) = draws.mixture.marginal([column]), np.unique(x, axis=0, return_counts=True)
    by_slot = np.full((mixture.n_slots, len(points), mixture.n_draws), -np.inf)
    for row, count in zip(distinct, counts, strict=True):
        by_slot = np.logaddexp(
            by_slot, mixture.log_joint(points[:, None], row[None]) + np.log(count / len(x))
        )
    is_member = draws.members.transpose(1, 2, 0)[:, :, None] > 0
    return np.array([log_sum(np.where(own, by_slot, -np.inf)) for own in is_member]).transpose(2, 0, 1)


def cutoffs(
    draws: GroupedDraws, column: int, pair: np.ndarray, ends: Float[np.ndarray, " 2"], x: Covariates
) -> Float[np.ndarray, " draw"]:
    """The first value between the `ends` at which the second group becomes the likelier; else NaN."""
    (law,), points = draws.mixture.marginal([column]).laws, np.linspace(ends[0], ends[1], _CUTOFF_POINTS)
    points = np.unique(law.nearest(points)) if isinstance(law, Counts) else points
    lower, upper = log_densities(draws, column, points, x)[:, pair].swapaxes(0, 1)
    odds = upper - lower
    crosses = (odds[:, :-1] < 0) & (odds[:, 1:] >= 0)
    has_one, found = np.flatnonzero(crosses.any(axis=1)), np.full(len(odds), np.nan)
    first = crosses[has_one].argmax(axis=1) if has_one.size else has_one
    before, after = odds[has_one, first], odds[has_one, first + 1]
    found[has_one] = points[first] + np.diff(points)[first] * before / (before - after)
    return found


def checked_probabilities(probabilities: ArrayLike) -> Float[np.ndarray, " probability"]:
    return quantile_levels(probabilities).ravel()


def quantiles(
    draws: GroupedDraws, column: int, x: Covariates, probabilities: Float[np.ndarray, " probability"]
) -> Float[np.ndarray, "row group probability"]:
    """The quantiles of one response for a new member of each group."""
    mixture, (distinct, inverse) = draws.mixture, distinct_rows(x)
    found = np.empty((len(distinct), draws.owners.max() + 1, len(probabilities)))
    for rows in blocks(len(distinct), draws.owners.size, POOL_SIZE):
        logits = mixture.logits_at(distinct[rows])
        for group in range(found.shape[1]):
            is_member = np.equal(draws.owners.T, group)
            own = np.where(is_member[:, None], logits, -np.inf)
            pool = Pool.of(mixture, distinct[rows], np.exp(own - log_sum(own.copy())), is_member)
            found[rows, group] = pooled_quantiles([pool], column, probabilities)
    return found[inverse]
