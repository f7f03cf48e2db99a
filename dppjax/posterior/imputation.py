"""Fill in blank, censored and noisy responses, of fitted rows or new ones, from what was seen of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from dppjax import checks
from dppjax.data.limits import MAX_RESPONSES, check_size
from dppjax.data.table import column_names
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.keys import generator_from
from dppjax.posterior.arguments import new_rows
from dppjax.posterior.arrays import TILE_SIZE, blocks, softmax
from dppjax.posterior.forecasts import Forecasts
from dppjax.posterior.frames import cells_frame, fitted_index, labels_of
from dppjax.posterior.laws.hidden import AtRows
from dppjax.posterior.laws.normal import Normal, Symmetric
from dppjax.posterior.quantiles import quantile
from dppjax.posterior.thinning import Budget

if TYPE_CHECKING:
    import pandas as pd

Cells = Float[np.ndarray, "row cell"]
# Where a law is sampled, a row's mean then has an error of 1% to 4% of its standard deviation.
_SAMPLED_ROWS, _COPIES = 1e6, (512, 8192)
_WIDE_COPIES = 1000  # an end of a 90% interval then has an error of 7% of the cell's standard deviation


def imputation(run: Run, rows: Any, x: Any, max_draws: int | None) -> Imputation | Forecasts:
    if rows is None and x is not None:
        raise InputError("x was given without rows. Pass the new rows too, or leave x out.")
    if run.view.subjects:
        return Forecasts(run, rows, x, max_draws)
    kind = _WideImputation if run.view.projection else _RescaledImputation if run.view.scales else Imputation
    return kind(run, rows, x, max_draws)


class _Rows(NamedTuple):
    """Some rows that hide values. The terms are the slots of all draws, as one long mixture for each row."""

    positions: np.ndarray
    weights: Float[np.ndarray, "term row"]


class Imputation:
    _budget = Budget(fewest=256, most=2048, terms=1e7)

    def __init__(self, run: Run, rows: Any, x: Any, max_draws: int | None) -> None:
        self._view = view = run.view
        self._mixture, self._given = self._budget.mixture(run, max_draws), rows
        if x is None and view.x_names and column_names(rows) is not None:
            x = rows
        given = view.given
        seen, self._x = (given.seen, view.x) if rows is None else new_rows(given, rows, x, partial=True)
        self._seen, self._as_given = view.project(seen)[0], seen[:, : given.cells.shape[1]]
        self._observed, self._y = self._mixture.observed(self._seen), self._seen[:, : view.cells.shape[1]]
        self._is_new = view.counts == 0 if rows is None else np.ones(len(self._y), bool)
        slots, draws = np.nonzero(np.isfinite(self._mixture.log_weights))
        self._terms = slots, draws
        self._others = self._mixture.spans[view.d > 0 :]
        self._is_hidden = view.source.recording.to_fill(self._observed, view.y_names)
        self._to_fill = np.hstack([self._is_hidden, np.isnan(self._observed.codes)]).any(axis=1)

    def means(self) -> pd.DataFrame:
        return self._frame(self._mean_cells())

    def _mean_cells(self) -> Cells:
        cells = self._y.copy()
        for rows in self._blocks():
            self._put(cells, rows, lambda rows: self._law(rows).mean())
            for law, own in self._others:
                self._fill(
                    cells,
                    rows,
                    own,
                    law.fill(*self._terms, rows.weights, self._x[rows.positions] - self._mixture.centre),
                )
        return self._restored(cells)

    def interval(self, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        tail = (1 - checks.positive("level", level, "Try 0.9.", below=1)) / 2
        frames = map(self._frame, self._ends([tail, 1 - tail]), (np.floor, np.ceil))
        lower, upper = (own[list(self._view.given.y_names)] for own in frames)
        return lower, upper

    def _ends(self, levels: list[float]) -> Float[np.ndarray, "end row cell"]:
        ends = np.stack([self._y, self._y])
        for rows in self._blocks():
            self._put(ends, rows, lambda rows: self._law(rows).quantiles(levels))
            for law, own in (pair for pair in self._others if pair[0].is_numeric):
                pools = (
                    law.margin([j]).pooled(*self._terms, self._x[rows.positions] - self._mixture.centre)
                    for j in range(law.width)
                )
                found = [[quantile([(rows.weights, pool)], level) for level in levels] for pool in pools]
                self._fill(ends, rows, own, np.stack(found, axis=-1))
        return self._restored(ends)

    def draws(self, key: PRNGKeyArray | int, n_draws: int) -> pd.DataFrame:
        import pandas as pd

        n_draws = checks.whole_number("n_draws", n_draws, minimum=1)
        check_size(
            "n_draws copies of the rows", n_draws * len(self._y), self._as_given.shape[1], MAX_RESPONSES
        )
        completed = self.complete(generator_from(key), n_draws)
        return pd.concat(map(self._frame, completed), keys=range(n_draws), names=["draw"])

    def complete(self, generator: np.random.Generator, n_draws: int) -> Float[np.ndarray, "draw row cell"]:
        """The fitted rows of one copy share a posterior draw, as multiple imputation needs."""
        cells, posterior_draws = np.tile(self._y, (n_draws, 1, 1)), self._terms[1]
        shared = generator.integers(self._mixture.n_draws, size=n_draws)
        by_draw = np.argsort(posterior_draws, kind="stable")
        for rows in self._blocks():
            uniforms = generator.random((n_draws, len(rows.positions)))
            uniforms = np.where(
                self._is_new[rows.positions], uniforms, (shared[:, None] + uniforms) / self._mixture.n_draws
            )
            terms = by_draw[_choose(rows.weights[by_draw], uniforms)]
            drawn = self._draw(rows, terms, generator)
            self._put(cells, rows, lambda _: drawn[..., : self._view.d])  # noqa: B023
            self._fill(cells, rows, slice(self._view.d, None), drawn[..., self._view.d :])
        return self._restored(cells)

    def _restored(self, cells: Cells) -> Cells:
        return self._view.restored(cells)

    def _blocks(self) -> Iterator[_Rows]:
        """The rows to fill, in blocks whose rows hide equally many numeric values."""
        mixture, (slots, draws) = self._mixture, self._terms
        sizes = np.where(self._to_fill, self._observed.is_hidden.sum(axis=1), -1)
        for size in np.unique(sizes[sizes >= 0]):
            alike = np.flatnonzero(sizes == size)
            for block in blocks(len(alike), mixture.size, 4 * TILE_SIZE):
                rows = alike[block]
                log_terms = mixture.log_joint(self._seen[rows], self._x[rows])
                # A new row has not informed the posterior, so each draw counts by its density there.
                pooled = softmax(log_terms[slots, :, draws])
                fitted = softmax(log_terms)[slots, :, draws] / mixture.n_draws
                yield _Rows(rows, np.where(self._is_new[rows], pooled, fitted))

    def _law(self, rows: _Rows) -> _Normals | _Sampled:
        """Only a normal component's blanks have their law in closed form."""
        observed, law = self._observed.take(rows.positions), self._mixture.laws[0]
        are_blanks = np.array_equal(observed.is_hidden, np.isnan(observed.y)) and observed.errors is None
        if isinstance(law, Normal) and law.df is None and are_blanks:
            at_rows = law.at_rows(observed, self._x[rows.positions] - self._mixture.centre)
            return _Normals(at_rows, self._terms, rows.weights)
        return _Sampled(self._even_draws(rows, self._n_copies)[..., : self._view.d])

    @property
    def _n_copies(self) -> int:
        return int(np.clip(_SAMPLED_ROWS / self._to_fill.sum(), *_COPIES))

    def _even_draws(self, rows: _Rows, count: int) -> Float[np.ndarray, "copy row d"]:
        evenly = np.tile((np.arange(count)[:, None] + 0.5) / count, len(rows.positions))
        return self._draw(rows, _choose(rows.weights, evenly), np.random.default_rng(0))

    def _draw(
        self, rows: _Rows, terms: Int[np.ndarray, "copy row"], generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row d"]:
        seen, x, (slots, draws) = self._seen[rows.positions], self._x[rows.positions], self._terms
        return self._mixture.completed(seen, x, slots[terms], draws[terms], generator)

    def _put(self, cells: np.ndarray, rows: _Rows, values: Callable[[_Rows], np.ndarray]) -> None:
        if (is_hidden := self._is_hidden[rows.positions]).any():
            rated = self._view.source.recording.rated(values(rows), self._view.y_names)
            cells[..., rows.positions, : self._view.d] = np.where(
                is_hidden, rated, self._observed.y[rows.positions]
            )

    def _fill(self, cells: np.ndarray, rows: _Rows, own: slice, values: np.ndarray) -> None:
        seen = self._y[rows.positions, own]
        cells[..., rows.positions, own] = np.where(np.isnan(seen), values, seen)

    def _frame(self, cells: Cells, to_whole: Callable[[np.ndarray], np.ndarray] = np.rint) -> pd.DataFrame:
        view, given = self._view.given, self._given
        if given is None:
            return cells_frame(view, view.data.align(cells, np.nan), fitted_index(view), None, to_whole)
        return cells_frame(view, cells, labels_of(given, len(cells)), given, to_whole)


class _RescaledImputation(Imputation):
    """The means and intervals of rescaled columns come from draws, taken back to the user's units."""

    def __init__(self, run: Run, rows: Any, x: Any, max_draws: int | None) -> None:
        super().__init__(run, rows, x, max_draws)
        view = self._view
        self._is_open = np.isnan(self._as_given)  # a zero is hidden from the normal law alone
        self._is_open[:, view.normal] |= self._is_hidden & ~np.isnan(self._observed.y)
        self._to_fill = self._is_open.any(axis=1)

    def _mean_cells(self) -> Cells:
        return self._with_sampled(super()._mean_cells(), _Sampled.mean)

    def _ends(self, levels: list[float]) -> Float[np.ndarray, "end row cell"]:
        return self._with_sampled(super()._ends(levels), lambda sampled: sampled.quantiles(levels))

    def _with_sampled(self, cells: Cells, statistic: Callable[[_Sampled], np.ndarray]) -> Cells:
        columns = list(self._view.places([own.column for own in self._view.scales]))
        for rows in self._blocks():
            found = statistic(
                _Sampled(self._view.restored(self._even_draws(rows, self._n_copies))[..., columns])
            )
            cells[..., rows.positions[:, None], columns] = found
        return np.where(self._is_open, cells, self._as_given)

    def _restored(self, cells: Cells) -> Cells:
        return np.where(self._is_open, super()._restored(cells), self._as_given)


class _WideImputation(Imputation):
    """With factors: first the scores, and then the blank cells given those."""

    _budget = Budget(fewest=32, most=2048, terms=1e6)  # each row and component needs a factorisation

    def means(self) -> pd.DataFrame:
        return self._frame(self._in_columns(self._mean_cells()[None], None)[0])

    def _ends(self, levels: list[float]) -> Float[np.ndarray, "end row cell"]:
        ends, generator = self._in_columns(np.stack([self._y] * 2), None), np.random.default_rng(1)
        for rows in self._blocks():
            for row, scores in zip(
                rows.positions,
                self._even_draws(rows, _WIDE_COPIES)[..., : self._view.d].swapaxes(0, 1),
                strict=True,
            ):
                columns, values = self._blanks(row, scores, generator)
                ends[:, row, columns] = np.quantile(values, levels, axis=0)
        return ends

    def complete(self, generator: np.random.Generator, n_draws: int) -> Float[np.ndarray, "draw row cell"]:
        return self._in_columns(super().complete(generator, n_draws), generator)

    def _in_columns(self, reduced: Float[np.ndarray, "copy row score"], generator: Any) -> Cells:
        (q, d), cells = (self._view.d, self._view.given.d), np.stack([self._as_given] * len(reduced))
        cells[..., d:] = reduced[..., q:]
        for row in np.flatnonzero(np.isnan(self._as_given[:, :d]).any(axis=1)).tolist():
            columns, values = self._blanks(row, reduced[:, row, :q], generator)
            cells[:, row, columns] = values
        return cells

    def _blanks(
        self, row: int, scores: Float[np.ndarray, "copy factor"], generator: np.random.Generator | None
    ) -> tuple[np.ndarray, Float[np.ndarray, "copy blank"]]:
        y, projection = self._as_given[row, : self._view.given.d], self._view.projection
        assert projection
        return np.flatnonzero(np.isnan(y)), projection.blanks_given(y, scores, generator)


class _Sampled(NamedTuple):
    """For any rows, from Monte Carlo draws of their true values."""

    drawn: Float[np.ndarray, "copy row d"]

    def mean(self) -> Float[np.ndarray, "row d"]:
        return self.drawn.mean(axis=0)

    def quantiles(self, levels: list[float]) -> Float[np.ndarray, "level row d"]:
        return np.quantile(self.drawn, levels, axis=0)


class _Normals:
    """In closed form, for rows that have equally many blanks, under normal components."""

    def __init__(
        self, at_rows: AtRows, terms: tuple[np.ndarray, ...], weights: Float[np.ndarray, "term row"]
    ) -> None:
        self._at_rows, self._terms, self._weights = at_rows, terms, weights
        self._columns, self._rows = at_rows.observed.hidden_columns(), np.arange(weights.shape[1])

    def mean(self) -> Float[np.ndarray, "row d"]:
        found = np.zeros(self._at_rows.observed.y.shape)
        found[self._rows, self._columns] = (
            self._weights * self._values(np.zeros((1, len(self._columns))))[0]
        ).sum(axis=1)
        return found

    def quantiles(self, levels: list[float]) -> Float[np.ndarray, "level row d"]:
        found = np.zeros((len(levels), *self._at_rows.observed.y.shape))
        means, *moved = self._values(np.eye(1 + len(self._columns))[:, 1:])
        sds = np.sqrt(((moved - means) ** 2).sum(axis=0))
        for columns, *law in zip(self._columns, means, sds, strict=True):
            found[:, self._rows, columns] = [
                quantile([(self._weights, Symmetric(*law))], level) for level in levels
            ]
        return found

    def _values(self, normals: Float[np.ndarray, "case blank"]) -> Float[np.ndarray, "case blank term row"]:
        """The values of the blanks that these standard normal variates map to, under each term."""
        (slots, draws), law = self._terms, self._at_rows.margins(self._columns).hidden
        means = -self._at_rows.residuals[self._columns, :, self._rows].swapaxes(1, 2)
        return np.moveaxis(
            np.array([means + law.residuals(own) for own in normals])[:, :, slots, :, draws], 0, 2
        )


def _choose(
    weights: Float[np.ndarray, "term row"], uniforms: Float[np.ndarray, "copy row"]
) -> Int[np.ndarray, "copy row"]:
    running = weights.cumsum(axis=0).T
    return np.transpose(
        [np.searchsorted(sums[:-1], own, "right") for sums, own in zip(running, uniforms.T, strict=True)]
    )
