"""How well each response, by itself, tells the groups apart."""

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.numerics.sorting import spread
from dppjax.posterior.arrays import TINY, softmax
from dppjax.posterior.grouping.draws import GroupedDraws

_ROWS, N_DRAWS = 1000, 32  # samples of these sizes bound the cost of each column
_TINY_ENTROPY = 1e-9  # a single group has no entropy to divide by


def information(draws: GroupedDraws, view: View) -> Float[np.ndarray, "draw response"]:
    """The share of the entropy of a row's group, given its covariates, that seeing one response removes.

    A blank removes none. The numeric responses come first. With factors, `columns.py` has those.
    """
    draws, rows = draws.select(spread(draws.mixture.n_draws, N_DRAWS)), view.even_units(_ROWS)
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
        seen = given.observed.column(j).packed() if j < given.d else column[:, None]
        terms = mixture.marginal([j]).log_joint(seen, x)
        left.append(entropy(np.where(np.isnan(column)[:, None], log_weights, terms)))
    before = entropy(log_weights.copy())
    return np.maximum(before - np.reshape(left, (-1, len(before))), 0).T / (before[:, None] + _TINY_ENTROPY)
