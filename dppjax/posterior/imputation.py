"""Fill in blank responses, of the fitted rows or of new ones, from the cells beside them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from dppjax import checks
from dppjax.data.limits import check_size
from dppjax.data.table import column_names
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.blanks import Blanks, blank_columns
from dppjax.numerics.keys import generator_from
from dppjax.posterior.arguments import new_rows
from dppjax.posterior.frames import cells_frame, fitted_index, labels_of
from dppjax.posterior.mixture import TILE_SIZE, Budget, blocks, softmax
from dppjax.posterior.predictive import quantile

if TYPE_CHECKING:
    import pandas as pd

Cells = Float[np.ndarray, "row cell"]
_BUDGET = Budget(fewest=256, most=2048, terms=1e7)


class _Law(NamedTuple):
    """Of some rows' blanks. Its terms are the slots of all draws, as one long mixture for each row."""

    rows: np.ndarray
    columns: np.ndarray  # (blank, row), among the numeric responses
    weights: Float[np.ndarray, "term row"]
    locations: Float[np.ndarray, "blank term row"]
    blanks: Blanks  # with the axes (term, row)

    def means(self) -> Float[np.ndarray, "blank term row"]:
        return self.locations + np.reshape(self.blanks.residuals(0 * self.locations), self.locations.shape)

    def sds(self) -> Float[np.ndarray, "blank term row"]:
        centre = np.array(self.blanks.residuals(0 * self.locations))
        units = np.eye(len(self.columns))[..., None, None]
        return np.sqrt(sum((np.array(self.blanks.residuals(unit)) - centre) ** 2 for unit in units))


class Imputation:
    def __init__(self, run: Run, rows: Any, x: Any, max_draws: int | None) -> None:
        self._data = data = run.data
        self._mixture, self._given = _BUDGET.mixture(run, max_draws), rows
        if rows is None and x is not None:
            raise InputError("x was given without rows. Pass the new rows too, or leave x out.")
        if x is None and data.x_names and column_names(rows) is not None:
            x = rows
        self._y, self._x = (data._cells, data.x) if rows is None else new_rows(data, rows, x, partial=True)
        self._is_new = data.counts == 0 if rows is None else np.ones(len(self._y), bool)
        self._terms = np.nonzero(np.isfinite(self._mixture.log_weights))

    def means(self) -> pd.DataFrame:
        cells = self._y.copy()
        for law in self._laws():
            cells[law.rows, law.columns] = (law.weights * law.means()).sum(axis=1)
            for column, shares in self._category_shares():
                self._fill(cells, law.rows, column, (law.weights.T @ shares).argmax(axis=1))
        return self._frame(cells)

    def interval(self, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        tail = (1 - checks.positive("level", level, "Try 0.9.", below=1)) / 2
        ends = np.stack([self._y, self._y])
        for law in self._laws():
            for columns, means, sds in zip(
                law.columns, law.means(), law.sds() if law.columns.size else (), strict=True
            ):
                for end, level in zip(ends, (tail, 1 - tail), strict=True):
                    end[law.rows, columns] = quantile(law.weights, means, sds, level)
        lower, upper = (own[list(self._data.y_names)] for own in map(self._frame, ends, (np.floor, np.ceil)))
        return lower, upper

    def draws(self, key: PRNGKeyArray | int, n_draws: int) -> pd.DataFrame:
        import pandas as pd

        n_draws = checks.whole_number("n_draws", n_draws, minimum=1)
        check_size("n_draws copies of the rows", n_draws * len(self._y), self._y.shape[1])
        completed = self.complete(generator_from(key), n_draws)
        return pd.concat(map(self._frame, completed), keys=range(n_draws), names=["draw"])

    def complete(self, generator: np.random.Generator, n_draws: int) -> Float[np.ndarray, "draw row cell"]:
        """The fitted rows of one copy share a posterior draw, as multiple imputation needs."""
        cells, posterior_draws = np.tile(self._y, (n_draws, 1, 1)), self._terms[1]
        shared = generator.integers(self._mixture.n_draws, size=n_draws)
        by_draw = np.argsort(posterior_draws, kind="stable")
        for law in self._laws():
            uniforms = generator.random((n_draws, len(law.rows)))
            uniforms = np.where(
                self._is_new[law.rows], uniforms, (shared[:, None] + uniforms) / self._mixture.n_draws
            )
            running = law.weights[by_draw].cumsum(axis=0).T
            found = [
                np.searchsorted(sums[:-1], own, "right")
                for sums, own in zip(running, uniforms.T, strict=True)
            ]
            terms, rows = by_draw[np.transpose(found)], np.arange(len(law.rows))
            blanks = Blanks([line[:, terms, rows] for line in law.blanks.lines])
            residuals = blanks.residuals(generator.normal(size=(len(law.columns), *terms.shape)))
            for columns, locations, residual in zip(law.columns, law.locations, residuals, strict=True):
                cells[:, law.rows, columns] = locations[terms, rows] + residual
            for column, shares in self._category_shares():
                drawn = (shares[terms].cumsum(-1)[..., :-1] < generator.random((*terms.shape, 1))).sum(-1)
                self._fill(cells, law.rows, column, drawn)
        return cells

    def _laws(self) -> Iterator[_Law]:
        """For blocks of rows that have equally many numeric blanks."""
        mixture, (slots, draws) = self._mixture, self._terms
        sizes = np.where(np.isnan(self._y).any(axis=1), np.isnan(self._y[:, : mixture.d]).sum(axis=1), -1)
        for size in np.unique(sizes[sizes >= 0]):
            alike = np.flatnonzero(sizes == size)
            for block in blocks(len(alike), mixture.locations.size, 4 * TILE_SIZE):
                rows = alike[block]
                y, x = self._y[rows], self._x[rows]
                log_normals, blanks = mixture.given_seen(y[:, : mixture.d], x)
                log_terms = mixture.log_weights_at(x) + mixture.log_categories(y) + log_normals
                # A new row has not informed the posterior, so each draw counts by its density there.
                pooled = softmax(log_terms[slots, :, draws])
                weights = np.where(
                    self._is_new[rows], pooled, softmax(log_terms)[slots, :, draws] / mixture.n_draws
                )
                columns = blank_columns(np.isnan(y[:, : mixture.d]))
                means = np.broadcast_to(
                    mixture.means_at(x), (mixture.n_slots, mixture.d, len(y), mixture.n_draws)
                )
                locations = means[slots, :, :, draws][:, columns, np.arange(len(y))].swapaxes(0, 1)
                lines = [line[:, slots, :, draws].swapaxes(0, 1) for line in blanks.lines]
                yield _Law(rows, columns, weights, locations, Blanks(lines))

    def _category_shares(self) -> Iterator[tuple[int, Float[np.ndarray, "term level"]]]:
        mixture, (slots, draws) = self._mixture, self._terms
        return enumerate((own[slots, :, draws] for own in mixture.by_category()), mixture.d)

    def _fill(self, cells: np.ndarray, rows: np.ndarray, column: int, values: np.ndarray) -> None:
        cells[..., rows, column] = np.where(np.isnan(self._y[rows, column]), values, self._y[rows, column])

    def _frame(self, cells: Cells, to_whole: Callable[[np.ndarray], np.ndarray] = np.rint) -> pd.DataFrame:
        data, given = self._data, self._given
        if given is None:
            return cells_frame(data, data.align(cells, np.nan), fitted_index(data), None, to_whole)
        return cells_frame(data, cells, labels_of(given, len(cells)), given, to_whole)
