"""Imputation under a model with factors: first the scores, and then the blank cells given those."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.engine.run import Run
from dppjax.posterior.given_labels import draw_true_scores
from dppjax.posterior.imputation import Cells, Imputation
from dppjax.posterior.thinning import Budget

if TYPE_CHECKING:
    import pandas as pd

_COPIES = 1000  # an end of a 90% interval then has an error of 7% of the cell's standard deviation


def imputation(run: Run, rows: Any, x: Any, max_draws: int | None) -> Imputation:
    return (WideImputation if run.data._projection else Imputation)(run, rows, x, max_draws)


class WideImputation(Imputation):
    _budget = Budget(fewest=32, most=2048, terms=1e6)  # each row and component needs a factorisation
    _draw_true = staticmethod(draw_true_scores)

    def means(self) -> pd.DataFrame:
        return self._frame(self._in_columns(self._mean_cells()[None], None)[0])

    def _ends(self, levels: list[float]) -> Float[np.ndarray, "end row cell"]:
        ends, generator = self._in_columns(np.stack([self._y] * 2), None), np.random.default_rng(1)
        for rows in self._blocks():
            for row, scores in zip(
                rows.positions, self._even_draws(rows, _COPIES).swapaxes(0, 1), strict=True
            ):
                columns, values = self._blanks(row, scores, generator)
                ends[:, row, columns] = np.quantile(values, levels, axis=0)
        return ends

    def complete(self, generator: np.random.Generator, n_draws: int) -> Float[np.ndarray, "draw row cell"]:
        return self._in_columns(super().complete(generator, n_draws), generator)

    def _in_columns(self, reduced: Float[np.ndarray, "copy row score"], generator: Any) -> Cells:
        (q, d), cells = (self._data.d, self._data._given.d), np.stack([self._as_given] * len(reduced))
        cells[..., d:] = reduced[..., q:]
        for row in np.flatnonzero(np.isnan(self._as_given[:, :d]).any(axis=1)).tolist():
            columns, values = self._blanks(row, reduced[:, row, :q], generator)
            cells[:, row, columns] = values
        return cells

    def _blanks(
        self, row: int, scores: Float[np.ndarray, "copy factor"], generator: np.random.Generator | None
    ) -> tuple[np.ndarray, Float[np.ndarray, "copy blank"]]:
        y, projection = self._as_given[row, : self._data._given.d], self._data._projection
        assert projection
        return np.flatnonzero(np.isnan(y)), projection.blanks_given(y, scores, generator)
