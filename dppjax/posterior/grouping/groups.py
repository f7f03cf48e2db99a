"""`Groups`: one cut of the draws' trees, as users read it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.diagnostics.statistics import CountPosterior, count_posterior
from dppjax.diagnostics.traces import Trace
from dppjax.errors import InputError
from dppjax.model.model import covariates_of
from dppjax.posterior import densities
from dppjax.posterior.arguments import Column, covariates, new_units, position, warn_if_outside
from dppjax.posterior.arrays import TINY, blocks
from dppjax.posterior.grouping import curves, relations, text
from dppjax.posterior.grouping.columns import information, information_in_rows
from dppjax.posterior.grouping.consensus import Consensus
from dppjax.posterior.grouping.curves import Band, summarised
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.posterior.grouping.ladder import Choice, Ladder
from dppjax.posterior.grouping.parameters import GroupDraws
from dppjax.posterior.grouping.relations import Outcome
from dppjax.posterior.remedies import FOR_SUBSAMPLES, advice
from dppjax.posterior.statistics import Statistic, as_frame
from dppjax.posterior.thinning import Budget
from dppjax.posterior.trust import Trust
from dppjax.tables import Section, Shown

if TYPE_CHECKING:
    import pandas as pd

_BUDGET = Budget(fewest=64, most=256, terms=4e6)
_AVERAGED_ROWS = 64  # rows of covariates in an average density. Each costs a density of its own.
_RANKED_DIGITS = 6  # columns whose information is equal to this many decimals keep their order
_ENDS = ("", " lower", " upper")


class Alternatives(NamedTuple):
    """Labels for each row, with -1 for a dropped one."""

    coarsest: Int[np.ndarray, " row"]
    finest: Int[np.ndarray, " row"]


def _plot(name: str) -> Callable[..., Any]:
    def plot(self: Groups, *arguments: Any, **options: Any) -> Any:
        return getattr(self._fit, name)(*arguments, **self._cut.options | options)

    plot.__doc__ = f"`Fit.{name}`, of these groups."
    return plot


class Groups(Shown):
    """The groups in the data, as `fit.groups()` returns them. Arrays follow the rows as given.

    Intervals have the `level` that `fit.groups` was given.
    """

    _fit: Any  # that made them, and draws their plots

    def __init__(
        self,
        consensus: Consensus,
        choose: Callable[[], Choice],
        ladder: Ladder,
        exact: Callable[[], Trust],
        cut: Cut,
        level: float,
        max_draws: int | None,
    ) -> None:
        self._consensus, self._choose, self._ladder, self._exact = consensus, choose, ladder, exact
        self._cut, self._level, self._max_draws = cut, level, max_draws
        self._view, self._names = ladder.view, ladder.view.given.y_names

    @property
    def labels(self) -> Int[np.ndarray, " row"]:
        """Each row's group, from 0 in order of mean response. Only a dropped row has -1."""
        return self._view.on_rows(self._consensus.labels, -1)

    @property
    def certainty(self) -> Float[np.ndarray, " row"]:
        """The probability of each row's group, as `probabilities` gives it. It is high for a far stray."""
        return self._view.on_rows(self._consensus.certainty, np.nan)

    @property
    def stray(self) -> Bool[np.ndarray, " row"]:
        """Whether a row is likelier to be in no group than in one. Its label is the nearest group."""
        return self._view.on_rows(self._consensus.stray, False)

    @property
    def subjects(self) -> pd.DataFrame:
        """Each subject's `group`, its `certainty`, whether it is `stray`, and its number of `rows`."""
        import pandas as pd

        if not self._view.subjects:
            raise InputError("This fit has no subjects. Pass Data(y, x, subject=...), or read labels.")
        owners, own = self._view.subjects.owners, self._consensus
        columns = {"group": own.labels, "certainty": own.certainty, "stray": own.stray, "rows": owners.sizes}
        return pd.DataFrame(columns, pd.Index(owners.ids, name=owners.name))

    @property
    def converged(self) -> bool:
        """Whether two independent sets of fits give the same labels, and no far better fit is known."""
        return not self.problems

    @property
    def problems(self) -> tuple[str, ...]:
        """One sentence for each of those checks that fails."""
        if not self._sees_all:
            return tuple(self._consensus.problems)
        return tuple(self._exact().unjudged or self._exact().missed_mode + self._consensus.problems)

    @property
    def sample_size(self) -> int:
        """The rows that each fit saw when it found the groups."""
        return self._consensus.sample_size

    @cached_property
    def posterior(self) -> CountPosterior:
        """The probability of each number of groups, with Monte Carlo errors. A stated `n` plays no part."""
        return count_posterior(Trace(self._choose().forest.counts(self._cut.separation)))

    @property
    def cuts(self) -> pd.DataFrame:
        """The numbers of groups that are likeliest over some span of `separation`.

        `probability` is the highest that the number has at any separation.
        """
        return as_frame(list(self._choose().forest.cuts.items()), "cut").set_index("groups")

    @cached_property
    def alternatives(self) -> Alternatives:
        """The coarsest and finest partitions, among the share `level` of the draws nearest to `labels`."""
        found = self._consensus.extremes(self._choose().partitions, self._level)
        return Alternatives(*(self._view.on_rows(own, -1) for own in found))

    @cached_property
    def draws(self) -> GroupDraws:
        """Draws of each group's `shares`, `means`, `sds`, `slopes` and `categories`, and of the `labels`."""
        return GroupDraws._of(self._whole, self._view)

    @property
    def table(self) -> pd.DataFrame:
        """Each group's size, and its share, means, spreads and slopes with their credible intervals.

        All leave out the strays, which the last column counts. With covariates, a mean holds at the group's
        average covariates, which the table gives too, and an sd is that of rows with those same covariates.
        A column with limits or ratings is described as it was measured, and then by its "latent" values.
        """
        size, certainty, strays = self._tallies
        columns = [("size", size), ("certainty", certainty)]
        for statistic, found in self._estimates():
            columns += zip((statistic.name + end for end in _ENDS), found, strict=True)
        return as_frame([*columns, ("strays", strays)], "group")

    @property
    def long_table(self) -> pd.DataFrame:
        """The estimates with a row each: `group`, `statistic`, `column`, `estimate`, `lower`, `upper`."""
        import pandas as pd

        rows = [
            (group, kind, column, *values)
            for (kind, column, _), found in self._estimates()
            for group, values in enumerate(found.T)
        ]
        frame = pd.DataFrame(rows, columns=["group", "statistic", "column", "estimate", "lower", "upper"])
        return frame.sort_values("group", kind="stable", ignore_index=True)

    @property
    def ranking(self) -> pd.DataFrame:
        """The responses, in order of how well each one alone tells the groups apart.

        `information` is the share of the uncertainty about a row's group that the column removes: 0 for a
        useless column, and 1 for one that settles it.
        """
        names, order = np.array([*self._names, *self._view.categories]), self._best_columns
        found = zip(("information", "lower", "upper"), self._information[:, order], strict=True)
        return as_frame([("column", names[order]), *found], "rank").set_index("column")

    @property
    def entropy(self) -> float:
        """How clear the labels are: 1 + Σ p log p / (n log G), from 0 to 1. A single group has 1."""
        masses, chances = self._view.masses, self._chances
        doubt = np.average(scipy.special.entr(chances).sum(axis=1), weights=masses)
        return float(1 - doubt / np.log(max(chances.shape[1], 2)))

    @property
    def mean_probabilities(self) -> pd.DataFrame:
        """The mean probability of each group, in the columns, among the rows that are assigned to each."""
        import pandas as pd

        members = (self._consensus.labels == np.arange(self._consensus.n_groups)[:, None]) * self._view.masses
        found = pd.DataFrame(members @ self._chances / np.maximum(members.sum(axis=1, keepdims=True), TINY))
        return found.rename_axis(index="assigned", columns="group")

    def outcome(self, values: Any, *, categorical: bool = False) -> Outcome:
        """Each group's mean or shares of an outcome, corrected for uncertain labels. The groups stay.

        Args:
            values: One for each row as given, or for each subject. Blanks are left out. Text and
                categoricals are categories. The mean of booleans is the share that is True.
            categorical: Whether numbers are categories too.
        """
        return relations.outcome(
            self._whole, self._view, values, checks.flag("categorical", categorical), self._level
        )

    def odds_ratios(self, x: Any = None, reference: int = 0) -> pd.DataFrame:
        """For a unit of each covariate, with the others held, the odds of each group against the `reference`.

        `probability` is that of a ratio above 1.

        Args:
            x: Covariates for each row as given, or for each subject. Rows with a blank are left out. The
                default is those that drive the fit's weights.
            reference: A group.
        """
        reference = checks.whole_number(
            "reference", reference, minimum=0, maximum=self._consensus.n_groups - 1
        )
        used = covariates_of(self._ladder.model, self._view)[1]
        return relations.odds_ratios(self._whole, self._view, x, used, reference, self._level)

    plot, plot_density, plot_clusters = _plot("plot"), _plot("plot_density"), _plot("plot_clusters")
    plot_profiles, plot_tree, plot_pairs = _plot("plot_profiles"), _plot("plot_tree"), _plot("plot_pairs")
    plot_shares = _plot("plot_shares")
    plot_curves = _plot("plot_curves")
    plot_quantiles = _plot("plot_quantiles")
    plot_categories, plot_heatmap = _plot("plot_categories"), _plot("plot_heatmap")

    def probabilities(self, y: Any, x: Any = None) -> Float[np.ndarray, "row group"]:
        """The probability of each group for new rows, if they are in one. A far row takes the nearest.

        It is given the cells that a row has. A column that a frame or dict lacks is blank. With subjects
        there is a row for each, in order of their identifiers; rows without that column are one subject's.
        """
        return self._scores(y, x)[0]

    def shares(self, x: Any = None) -> Band:
        """Each group's share at some covariates, as `.mean`, `.lower` and `.upper` of shape (rows, groups).

        Args:
            x: Rows of covariates. None means the fitted rows, or a single row if there are no covariates.
        """
        found = curves.shares(self._whole, covariates(self._view, x), self._level)
        mean, lower, upper = (self._as_given(own, x) for own in found)
        return Band(mean, lower, upper, self._level)

    def means(self, x: Any = None, *, column: Column = 0) -> Band:
        """Each group's mean of a response at some covariates, in the form that `shares` has."""
        index, rows = position(column, self._names, "column"), covariates(self._view, x)
        mean, lower, upper = (
            self._as_given(own, x) for own in curves.means(self._whole, self._view, index, rows, self._level)
        )
        return Band(mean, lower, upper, self._level)

    def density(
        self, grid: ArrayLike | None = None, x: Any = None, *, column: Column = 0
    ) -> densities.Density:
        """Each group's density times its share, with the axes (group, point).

        Args:
            grid: Values of the response. The default covers the data.
            x: Rows of covariates to average over, such as a single one. None means the fitted rows.
            column: The name or position of a numeric response.
        """
        draws, index = self._whole, position(column, self._names, "column")
        points = densities.grid_for(self._view, [index], draws.mixture.marginal([index]), grid)
        found = np.exp(curves.log_densities(draws, index, points.ravel(), self._averaged(x)))
        mean, lower, upper = summarised(found, self._level).reshape(3, -1, *points.shape)
        return densities.Density(points, mean, lower, upper, self._level)

    def quantiles(
        self, x: Any = None, probabilities: ArrayLike = (0.05, 0.5, 0.95), *, column: Column = 0
    ) -> Float[np.ndarray, "row group probability"]:
        """Quantiles of a response for a new member of each group. `x` is as in `shares`."""
        levels = curves.checked_probabilities(probabilities)
        index, rows = position(column, self._names, "column"), covariates(self._view, x)
        return self._as_given(curves.quantiles(self._whole, index, rows, levels), x)

    def cutoffs(self, column: Column = 0, x: Any = None) -> pd.DataFrame:
        """Where, between the medians of neighbouring groups in one column, the upper becomes likelier.

        `below` and `above` are the groups. `probability` is that of there being such a value, and the rest
        is given that there is. `x` is as in `density`.
        """
        import pandas as pd

        draws, index = self._whole, position(column, self._names, "column")
        design, rows = self._averaged(x), []
        medians = curves.quantiles(draws, index, design, np.array([0.5]))[..., 0].mean(axis=0)
        for pair in map(np.array, pairwise(np.argsort(medians))):
            found = curves.cutoffs(draws, index, pair, medians[pair], design)
            real = found[~np.isnan(found)]
            estimate = summarised(real, self._level) if real.size else [np.nan] * 3
            rows.append((*pair, *estimate, real.size / found.size))
        return pd.DataFrame(rows, columns=["below", "above", "cutoff", "lower", "upper", "probability"])

    @cached_property
    def _chances(self) -> Float[np.ndarray, "unit group"]:
        return self._consensus.scores(self._view.seen, self._view.x)[0]

    @property
    def _sees_all(self) -> bool:
        return self.sample_size == self._view.total

    @cached_property
    def _whole(self) -> GroupedDraws:
        """The groups may have settled while some chains are trapped, so those are left out."""
        run, is_behind = self._exact().run, self._exact().is_behind
        if is_behind.any():
            run = replace(run, draws=run.draws.map(lambda values: values[~is_behind]))
        return self._consensus.whole(_BUDGET.mixture(run, self._max_draws), self._ladder.compared)

    def _remedy(self) -> str:
        if not self._sees_all:
            return FOR_SUBSAMPLES
        return advice(self._exact().run, False, bool(self._exact().missed_mode))

    def _estimates(self) -> Iterator[tuple[Statistic, Float[np.ndarray, "3 group"]]]:
        statistics = self.draws._statistics()
        for block in blocks(len(statistics), self.draws.shares.size):
            found = summarised(np.stack([own.draws for own in statistics[block]], axis=1), self._level)
            yield from zip(statistics[block], found.swapaxes(0, 1), strict=True)

    def _scores(self, y: Any, x: Any) -> tuple[Float[np.ndarray, "row group"], Bool[np.ndarray, " row"]]:
        cells, design, _ = new_units(self._view, y, x, partial=True)
        warn_if_outside(self._view, self._ladder.model, y, cells)
        return self._consensus.scores(cells, design)

    def _as_given(self, values: np.ndarray, x: Any) -> np.ndarray:
        return self._view.data.align(values, np.nan) if x is None and self._view.x_names else values

    def _averaged(self, x: Any) -> Float[np.ndarray, "row covariate"]:
        view = self._view.rows
        if not len(rows := view.x[view.typical_units(_AVERAGED_ROWS)] if x is None else covariates(view, x)):
            raise InputError("x has no rows. Pass one or more, or leave it out.")
        return rows

    @cached_property
    def _tallies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each group's size, the mean certainty of those rows, and its strays."""
        found, counts = self._consensus, self._view.counts
        size, strays = (
            np.bincount(found.labels, counts * own).astype(int) for own in (~found.stray, found.stray)
        )
        certain = np.bincount(found.labels, counts * ~found.stray * found.certainty)
        return size, certain / np.maximum(size, 1), strays

    @cached_property
    def _information(self) -> Float[np.ndarray, "3 response"]:
        found = information(whole := self._whole, self._view)
        if self._view.projection:
            found = np.hstack([information_in_rows(whole, self._view), found])
        return summarised(found, self._level)

    @property
    def _best_columns(self) -> Int[np.ndarray, " response"]:
        """Positions among the numeric responses and then the categorical ones."""
        return np.argsort(-self._information[0].round(_RANKED_DIGITS), kind="stable")

    def _sections(self) -> list[Section]:
        (size, certainty, strays), order = self._tallies, self._best_columns
        names = [*self._names, *self._view.categories]
        best = [names[j] for j in order]
        table, more = text.table(size, certainty, self.draws._statistics(), best, self._level, self._cut)
        notes = [
            *([f"NOT SETTLED: {'; '.join(self.problems)}."] if self.problems else []),
            f"{text.on_count(self.posterior, self._cut)} Brackets hold {self._level:.0%}.",
            *(
                [f"Entropy {self.entropy:.2f}, where 1 means that every label is sure."]
                if len(size) > 1
                else []
            ),
            *text.on_size(self.sample_size, self._view.total, self._cut),
            *text.on_cuts(self._choose().forest.cuts, len(size)),
            *text.on_columns(best, self._information[0, order]),
            *text.on_rows(
                int(strays.sum()),
                self.draws.slopes is not None and not (self._view.projection or self._view.nonlinear),
            ),
        ]
        notes = [re.sub(r"\brow(s?)\b", r"subject\1", own) for own in notes] if self._view.subjects else notes
        return [Section(text.title(len(size), self.posterior, self._cut), table, [*notes, *more])]
