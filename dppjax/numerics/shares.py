"""The shares of several categorical columns in one vector, for NumPy and JAX alike.

`sizes` has each column's number of levels. Log odds are against each column's first level, which has none.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Sizes = tuple[int, ...]


def indicators(codes: Float[np.ndarray, "n column"], sizes: Sizes) -> Bool[np.ndarray, "n level"]:
    """A blank has none."""
    firsts = _layout(sizes)[0]
    return np.repeat(codes, np.array(sizes, int), axis=1) == np.arange(len(firsts)) - firsts


def to_log_odds(log_values: Float[Any, "*stack level"], sizes: Sizes) -> Float[Any, "*stack odds"]:
    firsts, others = _layout(sizes)
    return log_values[..., others] - log_values[..., firsts[others]]


def to_log_shares(log_odds: Float[Any, "*stack odds"], sizes: Sizes, xp: Any) -> Float[Any, "*stack level"]:
    places = np.zeros(sum(sizes), np.int32)
    places[_layout(sizes)[1]] = 1 + np.arange(log_odds.shape[-1])
    values = xp.concatenate([xp.zeros((*log_odds.shape[:-1], 1), log_odds.dtype), log_odds], -1)[..., places]
    grid = by_column(values, sizes, -np.inf, xp)
    top = grid.max(-2)
    log_totals = top + xp.log(xp.exp(grid - top[..., None, :]).sum(-2))
    return values - log_totals[..., np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)]


def by_column(
    values: Float[Any, "*stack level"], sizes: Sizes, fill: float, xp: Any
) -> Float[Any, "*stack most column"]:
    """Each column's levels, and then `fill`."""
    counts, ranks = np.array(sizes, np.int32), np.arange(max(sizes), dtype=np.int32)[:, None]
    places = counts.cumsum(dtype=np.int32) - counts + np.minimum(ranks, counts - 1)
    return xp.where(ranks < counts, values[..., places], fill)


@lru_cache(64)
def _layout(sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Each level's column's first level, and the levels that are not first."""
    counts = np.array(sizes, np.int32)
    firsts = np.repeat(counts.cumsum(dtype=np.int32) - counts, counts)
    return firsts, np.flatnonzero(firsts != np.arange(len(firsts))).astype(np.int32)
