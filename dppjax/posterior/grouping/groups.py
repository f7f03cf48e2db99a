"""`Groups`: what the draws' groups say together."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax import checks
from dppjax.data.names import count
from dppjax.diagnostics.statistics import CountPosterior, count_posterior
from dppjax.diagnostics.traces import Trace
from dppjax.engine.run import Run
from dppjax.posterior.arguments import new_rows, warn_if_outside
from dppjax.posterior.clustering.clusters import as_frame
from dppjax.posterior.clustering.losses import entropy_term
from dppjax.posterior.clustering.search import even_rows, order_by_mean
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.posterior.grouping.joining import STRAY
from dppjax.posterior.grouping.table import parameters
from dppjax.posterior.imputation import Imputation
from dppjax.posterior.mixture import Budget, Mixture, spread
from dppjax.tables import Section, Shown, fitted_table, number

if TYPE_CHECKING:
    import pandas as pd

SEPARATION = 2.0
BUDGET = Budget(fewest=64, most=384, terms=2e6)
_MATCHED_ROWS, _N_CANDIDATES, _N_COPIES = 2000, 16, 16


def check_separation(separation: Any) -> float:
    return checks.positive("separation", separation, "It is in standard deviations: try 2.", below=20)


class Alternatives(NamedTuple):
    """Labels for each row, with -1 for a dropped one."""

    coarsest: Int[np.ndarray, " row"]
    finest: Int[np.ndarray, " row"]


class Groups(Shown):
    """The groups in the data, as `fit.groups()` returns them. Arrays follow the rows as given."""

    def __init__(self, run: Run, separation: float, level: float, max_draws: int | None) -> None:
        self._run, self._level, data = run, level, run.data
        # As many from each chain, for the Monte Carlo errors.
        (n_chains, n_draws), wanted = run.draws.n_components.shape, len(BUDGET.choose(run, max_draws))
        chains = np.arange(min(n_chains, wanted))
        index = n_draws * chains[:, None] + spread(n_draws, wanted // len(chains))
        copies = data._cells[None]
        if np.isnan(copies).any():
            copies = Imputation(run, None, None, 4 * _N_COPIES).complete(np.random.default_rng(0), _N_COPIES)
        self._draws = GroupedDraws.of(Mixture.from_run(run, index.ravel()), data, copies, separation)
        self._counts = 1 + self._draws.owners.max(axis=1).reshape(index.shape)

        # Each draw's groups stand for those of the most central draw that hold most of their rows.
        rows = even_rows(data, _MATCHED_ROWS)
        self._partitions = self._draws.partitions(copies[0, rows], data.x[rows])
        reference = np.unique(_most_central(self._partitions, self._counts.ravel()), return_inverse=True)[1]
        self._stands_for = _overlaps(self._partitions, reference).argmax(axis=2)
        for _ in range(2):  # a group that no row prefers is dropped, and the rest are put in order
            chances, self._certainty, self._stray = self._average(data._cells, data.x)
            kept, labels = np.unique(chances.argmax(axis=1), return_inverse=True)
            if len(kept) == chances.shape[1]:
                break
            self._stands_for = _overlaps(self._partitions, labels[rows]).argmax(axis=2)
        self._ranks = order_by_mean(labels, data)
        self._labels, self._certainty = self._ranks[labels], self._certainty[np.arange(data.n), kept[labels]]

    @property
    def labels(self) -> Int[np.ndarray, " row"]:
        """Each row's group, from 0 in order of mean response. Only a dropped row has -1."""
        return self._run.data.align(self._labels, -1)

    @property
    def certainty(self) -> Float[np.ndarray, " row"]:
        """The probability of each label. It is low for all of a group that many draws join to another."""
        return self._run.data.align(np.minimum(self._certainty, 1), np.nan)

    @property
    def stray(self) -> Bool[np.ndarray, " row"]:
        """Whether a row is likelier to be background noise than not. Its label is the nearest group."""
        return self._run.data.align(self._stray > 0.5, False)

    @cached_property
    def posterior(self) -> CountPosterior:
        """The probability of each number of groups, with Monte Carlo errors."""
        return count_posterior(Trace(self._counts))

    @property
    def table(self) -> pd.DataFrame:
        """Each group's rows, and its share, means, spreads and slopes with their credible intervals."""
        return as_frame(list(self._columns.items()), "group")

    def probabilities(self, y: Any, x: Any = None) -> Float[np.ndarray, "row group"]:
        """The probability of each group for new rows. A row far from them all takes the nearest."""
        warn_if_outside(self._run, y)
        return self._average(*new_rows(self._run.data, y, x))[0][:, np.argsort(self._ranks)]

    @cached_property
    def alternatives(self) -> Alternatives:
        """The partitions with fewest and most groups, of the credible share that lies nearest `labels`."""
        data = self._run.data
        distances = _distances(self._partitions, self._labels[even_rows(data, _MATCHED_ROWS)])
        credible = np.flatnonzero(distances <= np.quantile(distances, self._level, method="higher"))
        found = []
        for sign in (1, -1):
            draw = credible[np.lexsort([-distances[credible], sign * self._counts.ravel()[credible]])[:1]]
            partition = self._draws.select(draw).partitions(data._cells, data.x)[0]
            labels = np.unique(partition, return_inverse=True)[1]
            found.append(data.align(order_by_mean(labels, data)[labels], -1))
        return Alternatives(*found)

    @property
    def _matches(self) -> Bool[np.ndarray, "draw group own"]:
        n_own = self._draws.owners.max() + 1
        stands_for = np.pad(self._stands_for, [(0, 0), (0, n_own - self._stands_for.shape[1])])
        exists = np.arange(n_own) < self._counts.reshape(-1, 1)
        return (stands_for[:, None] == np.arange(stands_for.max() + 1)[:, None]) & exists[:, None]

    @property
    def _has_all(self) -> Bool[np.ndarray, " draw"]:
        """Whether a draw tells all the groups apart."""
        found = self._matches.any(axis=2).sum(axis=1)
        return found == found.max()

    def _average(self, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance of each group, in the draws that have all and in every draw; and that of a stray."""
        matches, has_all, parts = self._matches.astype(float), self._has_all, []
        for own, stray in self._draws.chances(cells, x):
            chances = matches @ own
            parts.append((chances[has_all].mean(axis=0).T, chances.mean(axis=0).T, stray.mean(axis=0)))
        given_all, overall, stray = map(np.concatenate, zip(*parts, strict=True))
        return given_all, overall, stray

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        data, chosen = self._run.data, np.flatnonzero(self._has_all)
        draws, numbers = self._draws.select(chosen), self._ranks[self._matches[chosen].argmax(axis=1)]
        owners = np.where(draws.owners == STRAY, STRAY, np.take_along_axis(numbers, draws.owners, 1))
        sizes = np.bincount(self._labels, data.counts).astype(int)
        columns = {
            "size": sizes,
            "certainty": np.bincount(self._labels, data.counts * self._certainty) / sizes,
        }
        for name, values in parameters(draws.mixture, data, owners).items():
            lower, upper = np.quantile(values, [(1 - self._level) / 2, (1 + self._level) / 2], axis=0)
            columns |= {name: values.mean(axis=0), f"{name} lower": lower, f"{name} upper": upper}
        return columns

    def _sections(self) -> list[Section]:
        columns, posterior = self._columns, self.posterior
        cells = {"size": [f"{size:,}" for size in columns["size"]]}
        cells["certainty"] = [f"{value:.2f}" for value in columns["certainty"]]
        for name in sorted(list(columns)[2::3], key=lambda name: name.startswith("sd ")):
            style = ".2f" if name.startswith("share") else ".4g"
            ends = zip(*(columns[name + end] for end in ("", " lower", " upper")), strict=True)
            cells[name] = ["{} ({}, {})".format(*(number(value, style) for value in own)) for own in ends]
        table, notes = fitted_table("group", cells, columns["size"], "fit.groups().table")
        chances = zip(posterior.values, posterior.probabilities, posterior.errors, strict=True)
        listed = ", ".join(f"{k}: {p:.2f} ± {number(error, '.2f')}" for k, p, error in chances if p >= 0.005)
        notes = [f"Probability of each number of groups: {listed}. Brackets hold {self._level:.0%}.", *notes]
        if strays := self._run.data.counts @ (self._stray > 0.5):
            notes.append(f"Stray, and given to the nearest group: {count(strays, 'row')}.")
        return [Section(count(len(columns["size"]), "group"), table, notes)]


def _overlaps(
    partitions: Int[np.ndarray, "draw row"], labels: Int[np.ndarray, " row"]
) -> Int[np.ndarray, "draw own group"]:
    shape = len(partitions), partitions.max() + 1, labels.max() + 1
    cells = (np.arange(shape[0])[:, None] * shape[1] + partitions) * shape[2] + labels
    return np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)


def _distances(partitions: Int[np.ndarray, "draw row"], labels: Int[np.ndarray, " row"]) -> np.ndarray:
    """The variation of information, times the number of rows."""
    overlaps = _overlaps(partitions, labels)
    margins = sum(entropy_term(overlaps.sum(axis)).sum(axis=1) for axis in (1, 2))
    return margins - 2 * entropy_term(overlaps).sum(axis=(1, 2))


def _most_central(
    partitions: Int[np.ndarray, "draw row"], counts: Int[np.ndarray, " draw"]
) -> Int[np.ndarray, " row"]:
    """Among some draws that have the likeliest number of groups."""
    usual = np.flatnonzero(counts == np.bincount(counts).argmax())
    candidates = partitions[usual[spread(len(usual), _N_CANDIDATES)]]
    return min(candidates, key=lambda labels: _distances(partitions, labels).mean())
