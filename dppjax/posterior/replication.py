"""The posterior predictive check: the data beside tables that the fit would have made."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax import checks
from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.data.projection import Projection
from dppjax.engine.run import Run
from dppjax.numerics.shares import indicators
from dppjax.posterior.predictive import simulated_cells
from dppjax.posterior.statistics import level_names

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 5000
_N_TABLES = 200
_PAIRED_COLUMNS, _MOST_PAIRS, _N_BINS = 100, 50, 3
_QUANTILES = {"least": 0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95, "greatest": 1}


class Replicas(NamedTuple):
    """The replicas have the data's covariates, and are recorded as they were."""

    seen: Float[np.ndarray, "row cell"]
    made: Float[np.ndarray, "table row own"]  # with factors, their scores
    projection: Projection | None

    def column(self, j: int) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "table row"]]:
        """A column's observed cells and their replicas. All of a wide table's would not fit in memory."""
        is_seen, projection = ~np.isnan(self.seen[:, j]), self.projection
        if projection and j < len(projection.means):
            made = projection.means[j] + self.made[..., : projection.n_factors] @ projection.loadings[j]
            made += projection.residual_sds[j] * np.random.default_rng(j).normal(size=made.shape)
        else:
            made = self.made[..., j - self.seen.shape[1]]
        return self.seen[is_seen, j], made[:, is_seen]

    @classmethod
    def of(cls, run: Run, n_tables: int = _N_TABLES) -> Replicas:
        """Large data are sampled at random. The seed is fixed, so that a fit always gives one answer."""
        view, generator = run.view.rows if run.view.subjects else run.view, np.random.default_rng(0)
        chosen = np.sort(generator.choice(view.total, min(view.total, MOST_ROWS), replace=False))
        rows = np.searchsorted(view.counts.cumsum(), chosen, side="right")
        made = simulated_cells(run, generator, view.x[rows], n_tables).swapaxes(0, 1)
        if not view.projection:
            given = view.given.take(rows)
            made[..., : given.d] = _recorded(given, given.observed, made[..., : given.d], generator)
        return cls(view.given.cells[rows], made, view.projection)


def _recorded(
    view: View, observed: Observed, true: Float[np.ndarray, "table row d"], generator: np.random.Generator
) -> Float[np.ndarray, "table row d"]:
    """A cell's limit is the nearest one at which any cell of its column was censored, on that side of it."""
    if observed.errors is not None:
        return true + np.einsum("tri,rij->trj", generator.normal(size=true.shape), observed.error_roots)
    true = view.source.recording.rated(true, view.y_names)
    for side, ends in (-1, observed.below), (1, observed.above):
        for j, values in enumerate(side * observed.y.T):
            limits = np.append(np.unique(values[np.isinf(ends[:, j])]), np.inf)
            own = limits[np.searchsorted(limits[:-1], values)]
            true[..., j] = side * np.minimum(side * true[..., j], own)
    return true


def predictive_check(run: Run, level: float) -> pd.DataFrame:
    import pandas as pd

    level, view = checks.positive("level", level, "Try 0.9.", below=1), run.view.given
    replicas, found = Replicas.of(run), {}
    for j, name in enumerate(view.y_names):
        if (values := np.vstack(replicas.column(j))).size:
            found[name, "mean"], found[name, "sd"] = values.mean(axis=1), values.std(axis=1)
            quantiles = np.quantile(np.sort(values), list(_QUANTILES.values()), axis=1)
            found |= {(name, key): own for key, own in zip(_QUANTILES, quantiles, strict=True)}
    levels = [(j, code) for j, own in enumerate(view.categories.values(), view.d) for code in range(len(own))]
    for name, (j, code) in zip(level_names(view), levels, strict=True):
        values = np.vstack(replicas.column(j))
        found[name, "share"] = (values == code).sum(axis=1) / max(values.shape[1], 1)

    found |= {} if run.view.projection else _bivariate_residuals(view, replicas)

    values = np.array(list(found.values()))
    seen, made = values[:, :1], values[:, 1:]
    lower, upper = np.quantile(made, [(1 - level) / 2, (1 + level) / 2], axis=1)
    above = (made > seen).mean(axis=1) + (made == seen).mean(axis=1) / 2
    columns = {
        "observed": seen[:, 0],
        "expected": made.mean(axis=1),
        "lower": lower,
        "upper": upper,
        "p": above,
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(found, names=["column", "statistic"]))


def _bivariate_residuals(
    view: View, replicas: Replicas
) -> dict[tuple[str, str], Float[np.ndarray, " table"]]:
    """Pearson's χ² for each degree of freedom of a pair's table, against the replicas' mean; the worst first.

    A numeric column is cut into thirds.
    """
    names = [*view.y_names, *view.categories][:_PAIRED_COLUMNS]
    sizes = (*[_N_BINS] * view.d, *view.n_levels)[: len(names)]
    codes = np.concatenate([replicas.seen[None], replicas.made])[..., : len(names)]
    is_blank = np.isnan(codes[0])
    for j in np.flatnonzero(~is_blank.all(axis=0)[: view.d]):
        codes[..., j] = np.nanquantile(codes[0, :, j], np.arange(1, _N_BINS) / _N_BINS).searchsorted(
            codes[..., j]
        )
    each = (indicators(np.where(is_blank, np.nan, own), sizes).astype(np.float32) for own in codes)
    tables, starts = np.array([own.T @ own for own in each]), np.cumsum([0, *sizes[:-1]])
    expected = tables[1:].mean(axis=0)
    squares = (tables - expected) ** 2 / np.maximum(expected, 0.5)
    (first, second), freedom = np.triu_indices(len(names), 1), np.maximum(np.array(sizes) - 1, 1)
    found = np.add.reduceat(np.add.reduceat(squares, starts, 1), starts, 2)[:, first, second] / (
        freedom[first] * freedom[second]
    )
    worst = np.argsort(-found[0] / (found[1:].mean(axis=0) + 1e-9), kind="stable")[:_MOST_PAIRS]
    return {(f"{names[first[i]]} & {names[second[i]]}", "residual"): found[:, i] for i in worst}
