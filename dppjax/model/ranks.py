"""The terms of weights that are local in x: the covariates' ranks, with their squares and products."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Float

from dppjax.data import View

# Each term costs every sweep. This many are the squares and products of four covariates.
MOST_CURVED = 10


@dataclass(frozen=True)
class RankTerms:
    """A value's rank is the share of the observations below it, less the share above it.

    Between the fitted values it is interpolated, and beyond them it stays at that of the last.
    """

    columns: tuple[int, ...]  # positions in `view.x`
    values: tuple[Float[np.ndarray, " value"], ...]  # each column's distinct ones, in order
    ranks: tuple[Float[np.ndarray, " value"], ...]
    pairs: tuple[tuple[int, int], ...]  # whose ranks are multiplied, as positions in `columns`

    @classmethod
    def of(cls, view: View, columns: tuple[int, ...]) -> "RankTerms":
        counts, values, ranks = view.counts[view.counts > 0], [], []
        for column in columns:
            distinct, which = np.unique(view.x[view.counts > 0, column], return_inverse=True)
            shares = np.bincount(which, counts) / counts.sum()
            values.append(distinct)
            ranks.append(2 * shares.cumsum() - shares - 1)
        squares = [(j, j) for j, distinct in enumerate(values) if len(distinct) > 2]  # two lie on a line
        pairs = squares + list(combinations(range(len(columns)), 2))
        pairs = next((own for own in (pairs, squares) if len(own) <= MOST_CURVED), [])
        return cls(columns, tuple(values), tuple(ranks), tuple(pairs))

    def at(
        self, x: Float[np.ndarray, "row covariate"], centre: Float[np.ndarray, " covariate"]
    ) -> Float[np.ndarray, "row term"]:
        """The ranks, and then the products of the pairs, each less its value at the centre."""
        x, tables = np.vstack([centre, x]), zip(self.columns, self.values, self.ranks, strict=True)
        ranks = [np.interp(x[:, column], values, own) for column, values, own in tables]
        terms = np.column_stack([*ranks, *(ranks[i] * ranks[j] for i, j in self.pairs)])
        return terms[1:] - terms[0]

    def lines(
        self, view: View, centre: Float[np.ndarray, " covariate"]
    ) -> Float[np.ndarray, "term 1+covariate"]:
        """The least-squares line in x - centre of each term, over the rows."""
        shares, x = view.counts / view.total, view.x[:, self.columns]
        terms, mean = self.at(view.x, centre), shares @ x
        centred = np.sqrt(shares)[:, None] * (x - mean)
        sds = np.linalg.norm(centred, axis=0)  # so that the columns' units play no part
        slopes = np.zeros((len(centre), terms.shape[1]))
        slopes[self.columns, :] = (
            np.linalg.lstsq(centred / sds, np.sqrt(shares)[:, None] * terms)[0] / sds[:, None]
        )
        return np.column_stack([shares @ terms - (shares @ view.x - centre) @ slopes, slopes.T])
