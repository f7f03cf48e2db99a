"""The groups in each of the user's columns: how well it alone tells them apart, and their moments there.

Where the mixture is of factors or of latent values, these come from the rows themselves, under the Bayesian
bootstrap. The loadings would leave out their own error, and whatever sets a column apart beyond the factors.
"""

import math

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.numerics.sorting import spread
from dppjax.posterior.arrays import TINY, blocks, sample_slots, softmax
from dppjax.posterior.clustering.losses import entropy_term
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.posterior.laws.curves import Trajectories

_ROWS, N_DRAWS = 1000, 32  # samples of these sizes bound the cost of each column
_TINY_ENTROPY = 1e-6  # a single group has no entropy to divide by
_RANKED_ROWS = 2000  # the ranking reads a sample of this size, which bounds its cost
_MOST_BINS = 16  # a column is cut into √rows bins, up to this many
# The weight of a prior row with the column's overall moments. It serves a group whose cells are all blank.
_PRIOR_ROWS = 1e-6

ByColumn = Float[np.ndarray, "draw group column"]


def information(draws: GroupedDraws, view: View) -> Float[np.ndarray, "draw response"]:
    """The share of the entropy of a row's group, given its covariates, that seeing one response removes.

    A blank removes none. The numeric responses come first. With factors, the rows give those.
    """
    draws, rows = draws.select(spread(draws.mixture.n_draws, N_DRAWS)), view.typical_units(_ROWS)
    mixture, members, given = draws.mixture, draws.members, view.given.take(rows)
    x = given.x
    log_weights = np.broadcast_to(mixture.log_weights_at(x), (mixture.n_slots, len(rows), mixture.n_draws))

    def entropy(log_terms: Float[np.ndarray, "slot row draw"]) -> Float[np.ndarray, " draw"]:
        chances = members @ np.moveaxis(softmax(log_terms), 2, 0) + TINY
        chances /= chances.sum(axis=1, keepdims=True)
        return -(chances * np.log(chances)).sum(axis=(1, 2))

    left = []
    for j, column in enumerate(given.cells.T):
        if j < given.d and view.projection:
            continue
        if isinstance(law := mixture.laws[0], Trajectories):
            left.append(entropy(log_weights + law.log_terms_of(j, view.seen[rows])))
            continue
        seen = given.observed.column(j).packed() if j < given.d else column[:, None]
        terms = mixture.marginal([j]).log_joint(seen, x)
        left.append(entropy(np.where(np.isnan(column)[:, None], log_weights, terms)))
    before = entropy(log_weights.copy())
    return np.maximum(before - np.reshape(left, (-1, len(before))), 0).T / (before[:, None] + _TINY_ENTROPY)


def moments(draws: GroupedDraws, view: View) -> tuple[ByColumn, ByColumn]:
    """Each group's means and standard deviations, from a new bootstrap of the rows in each draw."""
    y, generator, shape = view.given.response, np.random.default_rng(0), draws.members.shape[:2]
    centre, is_complete = np.nanmean(y, axis=0), not np.isnan(y).any()
    sums = np.zeros((3, math.prod(shape), y.shape[1]))
    sums[0], sums[2] = _PRIOR_ROWS, _PRIOR_ROWS * np.nanvar(y, axis=0)
    for rows in blocks(view.n, max(y.shape[1], draws.owners.size)):
        weights = _weights(draws, view.take(np.arange(view.n)[rows], view.counts[rows]), generator)
        cells = np.nan_to_num(y[rows] - centre)
        sums[0] += weights.sum(axis=1, keepdims=True) if is_complete else weights @ ~np.isnan(y[rows])
        sums[1] += weights @ cells
        sums[2] += weights @ cells**2
    sums[1:] /= sums[0]
    means, squares = sums[1:].reshape(2, *shape, -1)
    return centre + means, np.sqrt(np.maximum(squares - means**2, 0))


def information_in_rows(draws: GroupedDraws, view: View) -> Float[np.ndarray, "draw column"]:
    """As `information`, from each column's table of groups by bins of equally many rows."""
    draws, rows = draws.select(spread(draws.mixture.n_draws, N_DRAWS)), view.even_units(_RANKED_ROWS)
    view = view.take(rows)
    weights = _weights(draws, view, np.random.default_rng(0))
    shape, n_bins = draws.members.shape[:2], min(math.isqrt(len(rows)), _MOST_BINS)
    sizes, found = weights.sum(axis=1).reshape(shape), []
    entropy = entropy_term(sizes.sum(axis=1)) - entropy_term(sizes).sum(axis=1)
    for block in blocks(view.given.d, max(len(rows), len(weights) * n_bins)):
        y = view.given.response[:, block]
        ranks = np.arange(1, n_bins)[:, None] * (~np.isnan(y)).sum(axis=0) // n_bins
        edges = np.take_along_axis(np.sort(y, axis=0), ranks, 0)
        bins = np.where(np.isnan(y), -1, sum(y > edge for edge in edges))
        table = np.array([weights @ (bins == own) for own in range(n_bins)]).reshape(n_bins, *shape, -1)
        by_group, by_bin, total = table.sum(axis=0), table.sum(axis=2), table.sum(axis=(0, 2))
        gain = entropy_term(table).sum(axis=(0, 2)) + entropy_term(total)
        gain -= entropy_term(by_group).sum(axis=1) + entropy_term(by_bin).sum(axis=0)
        # Sampling alone adds 1/2 to the gain for each degree of freedom, and the bootstrap adds as much.
        free = (table > 0).sum(axis=(0, 2)) - (by_group > 0).sum(axis=1) - (by_bin > 0).sum(axis=0) + 1
        found.append(np.maximum(gain - np.maximum(free, 0), 0))
    return np.hstack(found) / (entropy[:, None] + _TINY_ENTROPY)


def _weights(draws: GroupedDraws, view: View, generator: np.random.Generator) -> Float[np.ndarray, "set row"]:
    """For each draw and group in turn, the bootstrap weights of the rows drawn into it; others get 0."""
    chances = draws.memberships(view.seen, view.x).transpose(1, 2, 0)
    chances = np.concatenate([chances, np.maximum(1 - chances.sum(axis=0, keepdims=True), 0)])
    owners = np.pad(draws.owners, [(0, 0), (0, 1)], constant_values=-1)  # the added slot is for stray rows
    slots = sample_slots(chances, generator.random(chances.shape[1:]))
    labels = np.take_along_axis(owners, slots.T, 1)[:, None]
    is_member = labels == np.arange(draws.owners.max() + 1)[:, None]
    return (is_member * view.bootstrap(generator, labels.shape[:2])).reshape(-1, view.n)
