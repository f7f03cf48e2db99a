"""The posterior means and quantiles of rows' hidden values: from a sample, or in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.posterior.hidden import AtRows
from dppjax.posterior.quantiles import quantile


class Sampled(NamedTuple):
    """For any rows, from Monte Carlo draws of their true values."""

    draw: Callable[[], Float[np.ndarray, "copy row d"]]

    def mean(self) -> Float[np.ndarray, "row d"]:
        return self.draw().mean(axis=0)

    def quantiles(self, levels: list[float]) -> Float[np.ndarray, "level row d"]:
        return np.quantile(self.draw(), levels, axis=0)


class Normals:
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
                quantile(self._weights, law[0], law[1], level) for level in levels
            ]
        return found

    def _values(self, normals: Float[np.ndarray, "case blank"]) -> Float[np.ndarray, "case blank term row"]:
        """The values of the blanks that these standard normal variates map to, under each term."""
        (slots, draws), law = self._terms, self._at_rows.margins(self._columns).hidden
        means = -self._at_rows.residuals[self._columns, :, self._rows].swapaxes(1, 2)
        return np.moveaxis(
            np.array([means + law.residuals(own) for own in normals])[:, :, slots, :, draws], 0, 2
        )
