"""Fill in blank, censored and noisy responses, of fitted rows or new ones, from what was seen of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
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
from dppjax.posterior.chances import draw_level, softmax
from dppjax.posterior.frames import cells_frame, fitted_index, labels_of
from dppjax.posterior.given_labels import draw_true
from dppjax.posterior.subsets import TILE_SIZE, blocks
from dppjax.posterior.thinning import Budget
from dppjax.posterior.true_values import Normals, Sampled

if TYPE_CHECKING:
    import pandas as pd

Cells = Float[np.ndarray, "row cell"]
# Where a law is sampled, a row's mean then has an error of 1% to 4% of its standard deviation.
_SAMPLED_ROWS, _COPIES = 1e6, (512, 8192)


class _Rows(NamedTuple):
    """Some rows that hide values. The terms are the slots of all draws, as one long mixture for each row."""

    positions: np.ndarray
    weights: Float[np.ndarray, "term row"]


class Imputation:
    _budget = Budget(fewest=256, most=2048, terms=1e7)
    _draw_true = staticmethod(draw_true)

    def __init__(self, run: Run, rows: Any, x: Any, max_draws: int | None) -> None:
        self._data = data = run.data
        self._mixture, self._given = self._budget.mixture(run, max_draws), rows
        if rows is None and x is not None:
            raise InputError("x was given without rows. Pass the new rows too, or leave x out.")
        if x is None and data.x_names and column_names(rows) is not None:
            x = rows
        given = data._given
        seen, self._x = (given._seen, data.x) if rows is None else new_rows(given, rows, x, partial=True)
        self._seen, self._as_given = data._project(seen)[0], seen[:, : given._cells.shape[1]]
        self._observed, self._y = self._mixture.observed(self._seen), self._seen[:, : data._cells.shape[1]]
        self._is_new = data.counts == 0 if rows is None else np.ones(len(self._y), bool)
        self._terms = np.nonzero(np.isfinite(self._mixture.log_weights))
        self._is_hidden = data._source.recording.to_fill(self._observed, data.y_names)
        self._to_fill = np.hstack([self._is_hidden, np.isnan(self._observed.codes)]).any(axis=1)

    def means(self) -> pd.DataFrame:
        return self._frame(self._mean_cells())

    def _mean_cells(self) -> Cells:
        cells = self._y.copy()
        for rows in self._blocks():
            self._put(cells, rows, self._law(rows).mean)
            for column, shares in self._category_shares():
                self._fill(cells, rows.positions, column, (rows.weights.T @ shares).argmax(axis=1))
        return cells

    def interval(self, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        tail = (1 - checks.positive("level", level, "Try 0.9.", below=1)) / 2
        frames = map(self._frame, self._ends([tail, 1 - tail]), (np.floor, np.ceil))
        lower, upper = (own[list(self._data._given.y_names)] for own in frames)
        return lower, upper

    def _ends(self, levels: list[float]) -> Float[np.ndarray, "end row cell"]:
        ends = np.stack([self._y, self._y])
        for rows in self._blocks():
            self._put(ends, rows, partial(self._law(rows).quantiles, levels))
        return ends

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
            self._put(cells, rows, partial(self._draw, rows, terms, generator))
            for column, shares in self._category_shares():
                drawn = draw_level(shares[terms], generator.random(terms.shape))
                self._fill(cells, rows.positions, column, drawn)
        return cells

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

    def _law(self, rows: _Rows) -> Normals | Sampled:
        """Only a normal component's blanks have their law in closed form."""
        observed, mixture = self._observed.take(rows.positions), self._mixture
        if (
            mixture.df is None
            and np.array_equal(observed.is_hidden, np.isnan(observed.y))
            and observed.errors is None
        ):
            return Normals(mixture.at_rows(observed, self._x[rows.positions]), self._terms, rows.weights)
        count = int(np.clip(_SAMPLED_ROWS / self._to_fill.sum(), *_COPIES))
        return Sampled(partial(self._even_draws, rows, count))

    def _even_draws(self, rows: _Rows, count: int) -> Float[np.ndarray, "copy row d"]:
        evenly = np.tile((np.arange(count)[:, None] + 0.5) / count, len(rows.positions))
        return self._draw(rows, _choose(rows.weights, evenly), np.random.default_rng(0))

    def _draw(
        self, rows: _Rows, terms: Int[np.ndarray, "copy row"], generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row d"]:
        seen, x, (slots, draws) = self._seen[rows.positions], self._x[rows.positions], self._terms
        return self._draw_true(self._mixture, seen, x, slots[terms], draws[terms], generator)

    def _put(self, cells: np.ndarray, rows: _Rows, values: Callable[[], np.ndarray]) -> None:
        if (is_hidden := self._is_hidden[rows.positions]).any():
            rated = self._data._source.recording.rated(values(), self._data.y_names)
            cells[..., rows.positions, : self._data.d] = np.where(
                is_hidden, rated, self._observed.y[rows.positions]
            )

    def _category_shares(self) -> Iterator[tuple[int, Float[np.ndarray, "term level"]]]:
        mixture, (slots, draws) = self._mixture, self._terms
        return enumerate((own[slots, :, draws] for own in mixture.by_category()), mixture.d)

    def _fill(self, cells: np.ndarray, rows: np.ndarray, column: int, values: np.ndarray) -> None:
        cells[..., rows, column] = np.where(np.isnan(self._y[rows, column]), values, self._y[rows, column])

    def _frame(self, cells: Cells, to_whole: Callable[[np.ndarray], np.ndarray] = np.rint) -> pd.DataFrame:
        data, given = self._data._given, self._given
        if given is None:
            return cells_frame(data, data.align(cells, np.nan), fitted_index(data), None, to_whole)
        return cells_frame(data, cells, labels_of(given, len(cells)), given, to_whole)


def _choose(
    weights: Float[np.ndarray, "term row"], uniforms: Float[np.ndarray, "copy row"]
) -> Int[np.ndarray, "copy row"]:
    running = weights.cumsum(axis=0).T
    return np.transpose(
        [np.searchsorted(sums[:-1], own, "right") for sums, own in zip(running, uniforms.T, strict=True)]
    )
