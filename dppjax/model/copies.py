"""Rows that are copies of others, as after a bad join. A mixture would give each its own narrow component.

Rounding repeats rows too, but it then also fills the cells next to them.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Int

from dppjax.data import View
from dppjax.numerics.sorting import distinct_rows, spread

LEAST_SHARE, FEWEST = 0.1, 5  # of the distinct rows, that must repeat with no row next to them
_TRIED = 500  # repeated rows whose neighbours are sought


class Copies(NamedTuple):
    distinct: Int[np.ndarray, " row"]  # one row of each, in order of their values
    spacing: float  # from a repeated row to the nearest other, in each response's standard deviations


def find_copies(view: View) -> Copies | None:
    if not view.d:
        return None
    rows, which = distinct_rows(np.nan_to_num(np.hstack([view.cells, view.x]), nan=np.inf))
    counts = np.bincount(which, view.counts)
    is_used = (counts > 0) & np.isfinite(rows).all(axis=1)
    rows, repeated = rows[is_used], np.flatnonzero(counts[is_used] > 1)
    if len(repeated) < (least := max(LEAST_SHARE * len(rows), FEWEST)):
        return None

    def to_nearest(points: np.ndarray, norm: float) -> np.ndarray:
        tried = points[repeated[spread(len(repeated), _TRIED)]]
        return scipy.spatial.KDTree(points).query(tried, [2], p=norm)[0]

    is_alone = to_nearest(scipy.stats.rankdata(rows, "dense", axis=0), np.inf) > 1
    if is_alone.mean() < 0.5 or is_alone.mean() * len(repeated) < least:
        return None
    y = rows[:, : view.d]
    distinct = np.unique(which, return_index=True)[1][counts > 0]
    return Copies(distinct, float(np.median(to_nearest(y / (y.std(axis=0) + 1e-300), 2))))
