"""How well each response, by itself, tells the groups apart."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
from dppjax.data.order import even_rows, spread
from dppjax.posterior.chances import TINY, softmax
from dppjax.posterior.grouping.draws import GroupedDraws

_ROWS, N_DRAWS = 1000, 32  # samples of these sizes bound the cost of each column
_TINY_ENTROPY = 1e-9  # a single group has no entropy to divide by


def information(draws: GroupedDraws, data: Data) -> Float[np.ndarray, "draw response"]:
    """The share of the entropy of a row's group, given its covariates, that seeing one response removes.

    A blank removes none. The numeric responses come first. With factors, `columns.py` has those.
    """
    draws, rows = draws.select(spread(draws.mixture.n_draws, N_DRAWS)), even_rows(data, _ROWS)
    mixture, members, cells, x = draws.mixture, draws.members, data._cells[rows], data.x[rows]
    log_weights = np.broadcast_to(mixture.log_weights_at(x), (mixture.n_slots, len(rows), mixture.n_draws))

    def entropy(log_terms: Float[np.ndarray, "slot row draw"]) -> Float[np.ndarray, " draw"]:
        chances = members @ np.moveaxis(softmax(log_terms), 2, 0) + TINY
        chances /= chances.sum(axis=1, keepdims=True)
        return -(chances * np.log(chances)).sum(axis=(1, 2))

    left = []
    for j, column in enumerate(cells.T):
        if j < data.d and data._projection:
            continue
        if j < data.d:
            terms = replace(mixture.marginal([j]), category_sizes=()).log_joint(
                data._observed.take(rows).column(j).packed(), x
            )
        else:
            terms = log_weights + np.log(
                mixture.by_category()[j - data.d][:, np.nan_to_num(column).astype(int)] + TINY
            )
        left.append(entropy(np.where(np.isnan(column)[:, None], log_weights, terms)))
    before = entropy(log_weights.copy())
    return np.maximum(before - np.reshape(left, (-1, len(before))), 0).T / (before[:, None] + _TINY_ENTROPY)
