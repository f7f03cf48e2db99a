"""Rows' hidden values: drawn under one mixture, or summarised over all draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data.observed import Seen
from dppjax.posterior.hidden import AtRows
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.predictive import quantile


def completed(
    draw: Mixture, seen: Seen, x: np.ndarray, labels: np.ndarray, generator: np.random.Generator
) -> Float[np.ndarray, "row cell"]:
    """With each hidden value drawn from the row's own component."""
    observed = draw.observed(seen)
    y, codes = observed.y.copy(), observed.codes
    if (rows := np.flatnonzero(observed.is_hidden.any(axis=1))).size:
        y[rows] = draw.draw_true(seen[rows], x[rows], labels[None, rows], 0 * labels[None, rows], generator)[
            0
        ]
    if np.isnan(codes).any():
        codes = np.where(np.isnan(codes), draw.draw_codes(labels, 0, generator), codes)
    return np.hstack([y, codes])


class Sampled(NamedTuple):
    draw: Callable[[], Float[np.ndarray, "copy row d"]]

    def mean(self) -> Float[np.ndarray, "row d"]:
        return self.draw().mean(axis=0)

    def quantiles(self, levels: list[float]) -> Float[np.ndarray, "level row d"]:
        return np.quantile(self.draw(), levels, axis=0)


class Normals:
    """For rows with equally many blanks, under normal components."""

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
                quantile(self._weights, law[0], law[1], level) for level in levels
            ]
        return found

    def _values(self, normals: Float[np.ndarray, "case blank"]) -> Float[np.ndarray, "case blank term row"]:
        """Those that some standard normals stand for."""
        (slots, draws), law = self._terms, self._at_rows.margins(self._columns).hidden
        means = -self._at_rows.residuals[self._columns, :, self._rows].swapaxes(1, 2)
        return np.moveaxis(
            np.array([means + law.residuals(own) for own in normals])[:, :, slots, :, draws], 0, 2
        )
