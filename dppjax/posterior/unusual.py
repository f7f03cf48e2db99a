"""How unusual a row is: the share of the population whose density is lower, and the column most to blame."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data.observed import Observed, Seen
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import new_rows
from dppjax.posterior.arrays import blocks, log_mean
from dppjax.posterior.frames import fitted_index, labels_of
from dppjax.posterior.predictive import simulated_cells
from dppjax.posterior.thinning import Budget

if TYPE_CHECKING:
    import pandas as pd

_BUDGET = Budget(fewest=16, most=32, terms=1e6)
# Rows that differ in their covariates or their blanks each need simulated rows of their own.
_SIMULATED, _RIVALS = 2e5, (200, 10_000)
_USUAL_ROWS = 64  # fitted ones, against which a column's term is measured
_MOST_CONDITIONAL = 16  # columns. With more, each is judged alone.


def unusual(run: Run, y: Any, x: Any) -> pd.DataFrame:
    import pandas as pd

    view, judge = run.view.rows, _Judge(run)
    if y is None and x is not None:
        raise InputError("x was given without y. Pass the new rows too, or leave x out.")
    seen, design = (view.seen, view.x) if y is None else new_rows(view, y, x, partial=True)
    observed = Observed.of(seen, view.d, len(view.categories))
    # Simulated rows are exact. A rating stands for its value, and a cell beyond a limit says too little.
    is_censored = observed.is_interval & ~np.isin(view.y_names, list(view.source.recording.ratings))
    cells = np.hstack([np.where(is_censored, np.nan, observed.y), observed.codes])
    names = np.array([*view.y_names, *view.categories], object)
    usual = view.even_units(_USUAL_ROWS)
    terms = judge.terms(cells, design) - np.ma.median(
        np.ma.masked_invalid(judge.terms(view.cells[usual], view.x[usual])), axis=0
    ).filled(0)
    is_blank = np.isnan(cells).all(axis=1)
    shares = np.where(is_blank, np.nan, judge.shares(cells, design, observed.errors))
    blamed = np.where(is_blank, None, names[np.nan_to_num(terms, nan=np.inf).argmin(axis=1)])
    if y is None:
        return pd.DataFrame(
            {"share": view.data.align(shares, np.nan), "column": view.data.align(blamed, None)},
            fitted_index(view),
        )
    return pd.DataFrame({"share": shares, "column": blamed}, labels_of(y, len(cells)))


class _Judge:
    """Densities are on the model's scales, so that both ends of a skewed column count as unusual."""

    def __init__(self, run: Run) -> None:
        self._run, self._view, self._mixture = run, run.view, _BUDGET.mixture(run, None)
        if run.view.subjects:  # each row is then that of a new subject, with its responses apart
            self._view, self._mixture = run.view.rows, self._mixture.marginal(list(range(run.view.given.d)))

    def shares(self, cells: Seen, x: np.ndarray, errors: np.ndarray | None) -> Float[np.ndarray, " row"]:
        view, generator, d = self._run.view, np.random.default_rng(0), self._view.given.d
        own = self._log_densities(cells, x, errors)
        keys = [np.isnan(cells), x, *([] if errors is None else [errors.reshape(len(x), -1)])]
        which = distinct_rows(np.hstack(keys).astype(float))[1]
        firsts, found = np.unique(which, return_index=True)[1], np.empty(len(cells))
        size = int(np.clip(_SIMULATED / len(firsts) / max(cells.shape[1] / 10, 1), *_RIVALS))
        order, ends = which.argsort(kind="stable"), np.append(0, np.bincount(which).cumsum())
        for block in blocks(len(firsts), size * cells.shape[1]):
            rows = firsts[block].repeat(size)
            made = simulated_cells(self._run, generator, x[firsts[block]], size)
            made = made.reshape(len(rows), -1)
            if view.projection:
                made = np.hstack([view.projection.draw(made[:, : view.d], generator), made[:, view.d :]])
            made = view.source.recording.rated(made, view.given.y_names)
            noise = None if errors is None else errors[rows]
            if noise is not None:
                roots = Observed(made[:, :d], made[:, d:], made[:, :d], made[:, :d], noise).error_roots
                made[:, :d] += np.einsum("ri,rij->rj", generator.normal(size=(len(rows), d)), roots)
            rivals = self._log_densities(np.where(np.isnan(cells[rows]), np.nan, made), x[rows], noise)
            for kind, sorted_own in enumerate(np.sort(rivals.reshape(-1, size)), block.start):
                alike = order[ends[kind] : ends[kind + 1]]
                below, to = (sorted_own.searchsorted(own[alike] + nudge) for nudge in (-1e-9, 1e-9))
                found[alike] = (below + to + 1) / (2 * size + 2)  # equally likely rows count by half
        return found

    def terms(self, cells: Seen, x: np.ndarray) -> Float[np.ndarray, "row cell"]:
        """The log density of each cell given the rest of its row."""
        whole, found = self._log_densities(cells, x), np.full(cells.shape, np.nan)
        for j in np.flatnonzero(~np.isnan(cells).all(axis=0)).tolist():
            if cells.shape[1] <= _MOST_CONDITIONAL:
                found[:, j] = whole - self._log_densities(
                    np.where(np.arange(cells.shape[1]) == j, np.nan, cells), x
                )
            else:
                found[:, j] = log_mean(self._mixture.marginal([j]).log_density(cells[:, [j]], x))
        return np.where(np.isnan(cells), np.nan, found)

    def _log_densities(
        self, cells: Seen, x: np.ndarray, errors: np.ndarray | None = None
    ) -> Float[np.ndarray, " row"]:
        observed = Observed.of(cells, self._view.given.d, len(self._view.categories))._replace(errors=errors)
        seen, log_rest = self._view.project(observed.packed())
        found = log_mean(self._mixture.log_density(seen, x))
        return found + (log_rest if self._view.projection else np.where(np.isneginf(log_rest), -1e300, 0))
