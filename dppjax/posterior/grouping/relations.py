"""How the groups relate to columns that played no part in finding them. docs/sampler.md gives the methods.

In each posterior draw the groups' laws are held, and the relation is estimated under a Bayesian bootstrap of
the rows. So an outcome never moves the groups, and the intervals hold the doubt of both steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from dppjax import style
from dppjax.data import View, check_design
from dppjax.data.coding import TreatmentCoding
from dppjax.data.column import Column, Level
from dppjax.data.names import name_rows
from dppjax.data.table import Table, as_table, check_finite, check_same_order
from dppjax.errors import InputError
from dppjax.posterior.arrays import TINY, blocks
from dppjax.posterior.frames import fitted_index
from dppjax.posterior.grouping.curves import summarised
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.tables import Section, Shown, number
from dppjax.tables import Table as Text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PRIOR_ROWS = 0.01  # of the overall mean or shares in each group, for one whose outcomes are all blank
LOG_ODDS_SD = (
    5.0  # of a normal prior for each standard deviation of a covariate, in case it separates a group
)
_MOST_STEPS, _SETTLED = 300, 1e-5
_ENDS = ["estimate", "lower", "upper"]

Chances = Float[np.ndarray, "draw group unit"]


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Shown):
    """An outcome by group, as `groups().outcome` gives it.

    Attributes:
        draws: Of each group's mean, with the axes (draw, group); or of its shares, by `levels`.
        levels: The categories, or None for numbers.
    """

    draws: Float[np.ndarray, "draw group ..."]
    levels: tuple[Level, ...] | None
    name: str
    level: float
    _range: tuple[float, float]  # of the values. The corrected draws may overshoot it, but no mean can.

    @property
    def _by_group(self) -> Float[np.ndarray, "3 group level"]:
        return summarised(np.atleast_3d(self.draws), self.level).clip(*self._range)

    @property
    def table(self) -> pd.DataFrame:
        """Each group, and then each contrast, such as "1 - 0", with the `probability` that it is positive."""
        import pandas as pd

        pairs, draws = list(combinations(range(self.draws.shape[1]), 2)), np.atleast_3d(self.draws)
        names = [*map(str, range(draws.shape[1])), *(f"{later} - {first}" for first, later in pairs)]
        contrasts = draws[:, [later for _, later in pairs]] - draws[:, [first for first, _ in pairs]]
        columns = dict(
            zip(_ENDS, np.hstack([self._by_group, summarised(contrasts, self.level)]), strict=True)
        )
        columns["probability"] = np.vstack([np.full(draws.shape[1:], np.nan), (contrasts > 0).mean(axis=0)])
        index = pd.MultiIndex.from_product([names, self.levels or [0]], names=["group", "level"])
        table = pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index)
        return table if self.levels else table.droplevel("level")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each group's mean, or its share of each category, with intervals. Returns the axes."""
        ax, found = style.axes(ax), self._by_group
        n_groups, n_levels = found.shape[1:]
        for group, (mean, lower, upper) in enumerate(found.swapaxes(0, 1)):
            places = np.arange(n_levels) + 0.6 * ((group + 0.5) / n_groups - 0.5) if self.levels else [group]
            ax.plot(places, mean, "o", color=style.colour(group), label=str(group))
            ax.vlines(places, lower, upper, color=style.colour(group))
        title, names = f"By group, with {100 * self.level:g}% intervals", self.levels or range(n_groups)
        style.label(ax, title, *((self.name, "share") if self.levels else ("group", f"mean {self.name}")))
        ax.set_xlim(-0.5, len(names) - 0.5)
        style.name_ticks(ax, names)
        if self.levels:
            style.legend(ax, title="group")
        return ax

    def _sections(self) -> list[Section]:
        table = self.table.reset_index()
        rows = [
            [number(own) if isinstance(own, float) else str(own) for own in row]
            for row in table.itertuples(index=False)
        ]
        note = f"Corrected for uncertain labels. Intervals hold {self.level:.0%}."
        return [Section(f"{self.name} by group", Text(list(table), rows), [note])]


def outcome(draws: GroupedDraws, view: View, values: Any, categorical: bool, level: float) -> Outcome:
    table = of_units(view, values, "values")
    if len(table.columns) != 1:
        raise InputError(f"values has {len(table.columns)} columns. Pass one outcome at a time.")
    ((name, column),) = table.columns.items()
    if not (is_seen := ~np.isnan(column.values)).any():
        raise InputError("values is blank in every fitted row. Check its order and its blanks.")
    column = (column.as_categories() if categorical else column).take(is_seen)
    column.check_categories(table.subject(name), table.labels[is_seen])
    found = [
        _shares(own.chances, own.weights, column)
        if column.levels
        else _means(own.chances, own.weights, column.values)
        for own in _in_blocks(draws, view.take(is_seen, view.counts[is_seen]), len(column.levels or [0]))
    ]
    ends = (0, 1) if column.levels else (column.values.min(), column.values.max())
    return Outcome(np.concatenate(found), column.levels, name if table.is_named else "outcome", level, ends)


def odds_ratios(
    draws: GroupedDraws, view: View, x: Any, used: tuple[int, ...], reference: int, level: float
) -> pd.DataFrame:
    import pandas as pd

    if x is None and not used:
        raise InputError(
            "No covariate drives this fit's weights. Pass some, as in odds_ratios(frame[['age']])."
        )
    is_seen, design, names = np.ones(view.n, bool), view.x[:, list(used)], [view.x_names[j] for j in used]
    if x is not None:
        table = of_units(view, x, "x")
        if not (is_seen := np.asarray(~table.blanks().any(axis=0))).any():
            raise InputError("Every fitted row has a blank in x. Use fewer covariates.")
        coding = TreatmentCoding.learn(table := table.take(is_seen))
        design, names = coding.apply(table), list(coding.names)
    check_design(design, names, intercept=True)
    sds, others = design.std(axis=0), [group for group in range(draws.owners.max() + 1) if group != reference]
    terms = np.vstack([np.ones(len(design)), ((design - design.mean(axis=0)) / sds).T])
    each = _in_blocks(draws, view.take(is_seen, view.counts[is_seen]), len(terms))
    slopes = np.concatenate([_logit_slopes(own, terms) for own in each])[..., 1:] / sds
    log_ratios = (slopes[:, others] - slopes[:, [reference]]).mT.reshape(len(slopes), -1)
    columns = dict(zip(["odds ratio", *_ENDS[1:]], np.exp(summarised(log_ratios, level)), strict=True))
    index = pd.MultiIndex.from_product([names, others], names=["covariate", "group"])
    return pd.DataFrame(columns | {"probability": (log_ratios > 0).mean(axis=0)}, index)


def of_units(view: View, given: Any, argument: str) -> Table:
    """From a value for each row as given, or for each subject."""
    table, kept = as_table(given, argument), view.data.kept
    check_finite(table)
    if view.subjects and len(table) == view.n != len(kept):
        if table.is_indexed and set(table.labels) == set(view.row_labels):
            places = {label: place for place, label in enumerate(table.labels)}
            return table.take(np.array([places[label] for label in view.row_labels]))
        return table
    if len(table) != len(kept):
        raise InputError(
            f"{argument} has {len(table):,} rows. Pass one for each of the {len(kept):,} that were given."
        )
    if table.is_indexed and view.source.template.index is not None:
        check_same_order(
            np.asarray(fitted_index(view.rows))[kept], table.labels[kept], f"The data and {argument}"
        )
    table = table.take(kept)
    if not view.subjects:
        return table
    owners, values = view.subjects.owners, np.column_stack([own.values for own in table.columns.values()])
    if (varies := owners.varies(values).any(axis=1)).any():
        raise InputError(
            f"{argument} varies within a subject, in {name_rows(table.labels[varies])}. Give each one value."
        )
    columns = {
        name: Column(own.round() if column.levels else own, column.levels)
        for (name, column), own in zip(table.columns.items(), owners.means(values).T, strict=True)
    }
    return Table(argument, columns, view.row_labels, table.is_named)


class _Block(NamedTuple):
    chances: Chances  # of each group, given that the unit is in one
    priors: Chances  # the same given its covariates alone
    weights: Float[np.ndarray, "draw unit"]


def _in_blocks(draws: GroupedDraws, view: View, width: int) -> Iterator[_Block]:
    generator = np.random.default_rng(0)
    for block in blocks(draws.mixture.n_draws, view.n * draws.owners.shape[1] * width):
        own = draws.select(np.arange(block.start, block.stop))
        chances = own.members @ own.placed(own.memberships(view.seen, view.x), view.seen, view.x)
        priors = own.members @ np.moveaxis(own.mixture.weights_at(view.x), 2, 0) + TINY
        weights = np.array([view.bootstrap(generator) for _ in chances])
        yield _Block(
            chances / chances.sum(axis=1, keepdims=True), priors / priors.sum(axis=1, keepdims=True), weights
        )


def _means(
    chances: Chances, weights: Float[np.ndarray, "draw unit"], values: Float[np.ndarray, " unit"]
) -> np.ndarray:
    """E(value | row) = Σ_g p_g μ_g, whatever its law. An uncertain row varies more, and weighs less."""
    centre, identity = values.mean(), np.eye(chances.shape[1])
    values, precisions = values - centre, np.ones_like(weights)
    for _ in range(3):
        weighted = chances * (weights * precisions)[:, None]
        means = np.linalg.solve(weighted @ chances.mT + PRIOR_ROWS * identity, (weighted @ values)[..., None])
        fitted = (means * chances).sum(axis=1)
        between, squares = (means**2 * chances).sum(axis=1) - fitted**2, (values - fitted) ** 2
        total, explained = (np.average(own, 1, weights, keepdims=True) for own in (squares, between))
        within = np.maximum(total - explained, total / 10) + TINY
        precisions = within / (within + between.clip(0))
    return centre + means[..., 0]


def _shares(chances: Chances, weights: Float[np.ndarray, "draw unit"], column: Column) -> np.ndarray:
    """By EM."""
    is_level = 1.0 * (column.values[:, None] == np.arange(len(column.levels or ())))
    overall = is_level.mean(axis=0)
    shares = np.broadcast_to(overall, (*chances.shape[:2], len(overall)))
    for _ in range(_MOST_STEPS):
        joint = chances * (shares @ is_level.T)
        counts = (joint * (weights / joint.sum(axis=1))[:, None]) @ is_level + PRIOR_ROWS * overall
        before, shares = shares, counts / counts.sum(axis=2, keepdims=True)
        if np.abs(shares - before).max() < _SETTLED:
            break
    return shares


def _logit_slopes(
    block: _Block, terms: Float[np.ndarray, "term unit"]
) -> Float[np.ndarray, "draw group term"]:
    """Maximise Σ w log Σ_g softmax_g(βᵀx) f_g(y), by scoring with the products of the scores."""
    (n_draws, n_groups, n), likelihoods = block.chances.shape, block.chances / block.priors
    slopes, prior = np.zeros((n_draws, n_groups, len(terms))), LOG_ODDS_SD**-2
    slopes[..., 0] = np.log(block.priors.mean(axis=2))
    for _ in range(_MOST_STEPS // 5):
        shares = scipy.special.softmax(slopes @ terms, axis=1)
        joint = shares * likelihoods + TINY
        scores = ((joint / joint.sum(axis=1, keepdims=True) - shares)[:, :, None] * terms).reshape(
            n_draws, -1, n
        )
        weighted = scores * block.weights[:, None]
        gradient = weighted.sum(axis=2) - prior * slopes.reshape(n_draws, -1)
        step = np.linalg.solve(weighted @ scores.mT + np.eye(scores.shape[1]) / 2, gradient[..., None])
        slopes += (step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)).reshape(slopes.shape)
        if np.abs(step).max() < 100 * _SETTLED:
            break
    return slopes
