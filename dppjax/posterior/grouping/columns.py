"""The groups of a model with factors, in the user's columns.

These come from the rows themselves. The loadings would leave out their own error, and whatever sets a column
apart beyond the factors.
"""

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
from dppjax.posterior.chances import sample_slots, softmax
from dppjax.posterior.clustering.search import even_rows
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.posterior.subsets import blocks, spread

_RANKED_ROWS, _RANKED_DRAWS, _RANKED_TERMS = 1000, (4, 32), 2e7
_LEAST_VARIANCE = 0.01  # of a column's own, since a group may be constant in it
_PRIOR_ROWS = 1e-6  # with the column's own moments, for a group that has no cell in it

ByColumn = Float[np.ndarray, "draw group column"]


def moments(draws: GroupedDraws, data: Data) -> tuple[ByColumn, ByColumn]:
    """Means and sds under Rubin's (1981) Bayesian bootstrap, with the labels drawn afresh in each draw."""
    generator, groups = np.random.default_rng(0), np.arange(draws.owners.max() + 1)[:, None]
    y, (n_draws, n_slots) = data._given.response, draws.owners.shape
    centre, is_complete = np.nanmean(y, axis=0), not np.isnan(y).any()
    sums = np.zeros((3, n_draws * len(groups), y.shape[1]))
    sums[0], sums[2] = _PRIOR_ROWS, _PRIOR_ROWS * np.nanvar(y, axis=0)
    for rows in blocks(data.n, max(y.shape[1], n_draws * n_slots)):
        chances = draws.memberships(data._seen[rows], data.x[rows]).transpose(1, 2, 0)
        slots = sample_slots(
            np.concatenate([chances, 1 - chances.sum(0)[None]]), generator.random(chances.shape[1:])
        )
        labels = np.take_along_axis(np.pad(draws.owners, [(0, 0), (0, 1)], constant_values=-1), slots.T, 1)
        weights = (labels[:, None] == groups) * generator.gamma(data.counts[rows], size=labels[:, None].shape)
        weights, cells = weights.reshape(sums.shape[1], -1), np.nan_to_num(y[rows] - centre)
        sums[0] += weights.sum(axis=1, keepdims=True) if is_complete else weights @ ~np.isnan(y[rows])
        sums[1] += weights @ cells
        sums[2] += weights @ cells**2
    sums[1:] /= sums[0]
    means, squares = sums[1:].reshape(2, n_draws, len(groups), -1)
    return centre + means, np.sqrt(np.maximum(squares - means**2, 0))


def information(
    shares: Float[np.ndarray, "draw group"], means: ByColumn, sds: ByColumn, data: Data
) -> Float[np.ndarray, "draw column"]:
    """As `ranking.information`, with each group taken to be normal in each column."""
    n_rows = int(np.clip(_RANKED_TERMS / means[0].size / _RANKED_DRAWS[0], _RANKED_ROWS / 10, _RANKED_ROWS))
    y = data._given.response[even_rows(data, n_rows)]
    chosen = spread(len(means), int(np.clip(_RANKED_TERMS / means[0].size / len(y), *_RANKED_DRAWS)))
    found = np.zeros((len(chosen), y.shape[1]))
    for position, draw in enumerate(chosen):
        chances = shares[draw] / shares[draw].sum()
        total = chances @ (sds[draw] ** 2 + (means[draw] - chances @ means[draw]) ** 2)
        variances = np.where(total > 0, np.maximum(sds[draw] ** 2, _LEAST_VARIANCE * total), 1)[:, None]
        for own in blocks(y.shape[1], len(y) * len(chances), 2**16):
            squares = (y[:, own] - means[draw][:, None, own]) ** 2 / variances[..., own]
            terms = (
                np.nan_to_num(-(squares + np.log(variances[..., own])) / 2) + np.log(chances)[:, None, None]
            )
            given = softmax(terms) + 1e-300
            found[position, own] = -(given * np.log(given)).sum(axis=0).mean(axis=0)
        before = -chances @ np.log(chances)
        found[position] = np.maximum(before - found[position], 0) / (before + 1e-9)
    return found
