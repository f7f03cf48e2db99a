"""Sets of rows with a gap round them. A uniform subsample would miss a rare one, so they are sought first.

They are only candidates: each gets a few rows in every subsample, and the fits decide whether it is a group.
"""

from functools import reduce

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.engine.problem import Problem
from dppjax.engine.search import MOST_ROWS, Normals, Search, spread_out
from dppjax.numerics.host import one_blas_thread
from dppjax.numerics.sorting import spread

WORST_SHARE = 0.05  # of the rows, which are searched again by themselves, the worst most densely
FEWEST_ROWS = 5
# A clump's core is the ellipsoid that should hold this share of it. The gap is a shell of so many standard
# deviations round that, with at most this many rows for each in the core. A piece of a tail has 1 or more.
CORE, GAP, EMPTINESS = 0.9, 1.5, 0.4


def find_clumps(problem: Problem, rows: Int[np.ndarray, " row"]) -> list[Int[np.ndarray, " member"]]:
    """Places among these rows of the problem's data. Those with a blank are left out."""
    view, model, _, scales = problem
    (places,) = np.nonzero(~np.isnan(view.observed.telling[rows]).any(axis=1))
    if not view.d or not places.size:
        return []
    y = spread_out(view.observed.take(rows[places]), scales.unit)
    y += np.asarray(model.resolution) * (np.random.default_rng(0).random(y.shape) - 0.5)  # ties are no clumps
    standard, searched = (y - scales.origin) / scales.unit, spread(len(y), MOST_ROWS)
    found = [Search(problem, y[searched]).normals()]
    if len(y) > MOST_ROWS:
        fit = reduce(np.maximum, (own.log_terms(standard)[0] for own in found[0].each()))
        ranks = np.unique((WORST_SHARE * len(y) * np.linspace(0, 1, MOST_ROWS) ** 2).astype(int))
        found.append(Search(problem, y[np.sort(np.argsort(fit, kind="stable")[ranks])]).normals())
    with one_blas_thread():
        normals = [own for each in found for own in each.each()]
        cores = [(own, core) for own in normals if len(core := _core(standard, own)) >= FEWEST_ROWS]
        is_loose = np.ones(len(y), bool)
        for _, core in cores:
            is_loose[core] = False
        return [places[core] for own, core in cores if not _is_of_a_tail(standard, own, len(core), is_loose)]


def _core(y: Float[np.ndarray, "row d"], normal: Normals) -> Int[np.ndarray, " member"]:
    """Its rows, or none if there is no gap."""
    distances, radius = np.sqrt(normal.squares(y)[0]), np.sqrt(scipy.special.chdtri(y.shape[1], 1 - CORE))
    (core,) = np.nonzero(distances < radius)
    in_gap = np.count_nonzero(distances < radius + GAP) - len(core)
    return core if in_gap <= EMPTINESS * len(core) else core[:0]


def _is_of_a_tail(
    y: Float[np.ndarray, "row d"], normal: Normals, size: int, is_loose: Bool[np.ndarray, " row"]
) -> bool:
    """A long tail has gaps by chance, but it is strewn with rows of no core for half the way to the bulk."""
    distances = np.sqrt(normal.squares(y)[0])
    return int((is_loose & (distances < np.quantile(distances, WORST_SHARE) / 2)).sum()) > size
