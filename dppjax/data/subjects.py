"""Rows that belong to subjects: which row is whose, and each subject's rows as one unit of fixed width."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.column import Level
from dppjax.data.limits import MAX_CELLS
from dppjax.data.names import name_rows, quote
from dppjax.data.observed import Observed, Seen
from dppjax.data.table import Table, as_table, check_same_order
from dppjax.errors import InputError
from dppjax.numerics import curves

MOST_RESPONSES, MOST_EFFECTS = 10, 4


class Owners(NamedTuple):
    """Subjects are in order of their identifiers, so that the order of the rows plays no part."""

    name: str
    ids: tuple[Level, ...]
    of_rows: Int[np.ndarray, " row"]
    random: tuple[str, ...] | None = None  # the covariates with random slopes. None for no random intercept.
    only_random: tuple[str, ...] = ()  # those of them that the means do not use

    @classmethod
    def of(cls, given: Any, rows: Table, kept: Bool[np.ndarray, " row"] | None = None) -> "Owners":
        table = given if isinstance(given, Table) else as_table(given, "subject")
        if (len(table), len(table.columns)) != (len(rows), 1):
            raise InputError(
                f"subject has shape {(len(table), len(table.columns))}. Pass one identifier for each of the "
                f"{len(rows):,} rows."
            )
        if table.is_indexed and rows.is_indexed:
            check_same_order(rows.labels, table.labels, "y and subject")
        kept = np.ones(len(rows), bool) if kept is None else kept
        ((name, column),) = table.take(kept).columns.items()
        if (is_blank := np.isnan(column.values)).any():
            raise InputError(
                f"subject is missing in {name_rows(rows.labels[kept][is_blank])}. "
                "Fill it in, or leave those rows out."
            )
        column = column.as_categories()
        return cls(name if table.is_named else "subject", column.levels or (), column.values.astype(np.int64))

    @property
    def sizes(self) -> Int[np.ndarray, " subject"]:
        return np.bincount(self.of_rows)

    def means(self, values: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "subject column"]:
        """Of what was seen. A value that does not vary is kept to its last digit."""
        first = np.nan_to_num(values[np.unique(self.of_rows, return_index=True)[1]])
        sums = np.zeros((2, *first.shape))
        np.add.at(sums[0], self.of_rows, np.nan_to_num(values - first[self.of_rows]))
        np.add.at(sums[1], self.of_rows, ~np.isnan(values))
        return first + sums[0] / np.where(sums[1] > 0, sums[1], np.nan)

    def varies(self, x: Float[np.ndarray, "row covariate"]) -> Bool[np.ndarray, "row covariate"]:
        """Where a value differs from its subject's mean. A blank does not."""
        return np.abs(x - self.means(x)[self.of_rows]) > 1e-9 * (np.fmax.reduce(x) - np.fmin.reduce(x))


class Basis(NamedTuple):
    """A constant and some covariates, made orthonormal over the fitted rows.

    The distance between two sets of coefficients is then the root mean square gap between their curves.
    """

    columns: tuple[int, ...]
    centre: Float[np.ndarray, " column"]
    to_terms: Float[np.ndarray, "column term"]

    @classmethod
    def of(cls, x: Float[np.ndarray, "row covariate"], columns: Sequence[int]) -> "Basis":
        own = x[np.lexsort([np.zeros(len(x)), *x.T])][:, list(columns)]  # whatever the rows' order
        triangle: Any = np.linalg.qr((own - own.mean(axis=0)) / np.sqrt(len(x)), "r")
        return cls(
            tuple(columns), own.mean(axis=0), np.linalg.inv(np.sign(triangle.diagonal())[:, None] * triangle)
        )

    def at(self, x: Float[np.ndarray, "*stack covariate"]) -> Float[np.ndarray, "*stack term"]:
        terms = (x[..., list(self.columns)] - self.centre) @ self.to_terms
        return np.concatenate([np.ones((*x.shape[:-1], 1)), terms], -1)


@dataclass(frozen=True, eq=False)
class Subjects:
    """How the rows of fitted and new subjects are packed, as `numerics/curves.py` reads them."""

    owners: Owners
    fixed: Basis
    random: Basis | None
    layout: curves.Layout
    exposures: tuple[int | None, ...]  # for each response, a column of x

    def pack(self, observed: Observed, x: Float[np.ndarray, "row covariate"], owners: Owners) -> Seen:
        sizes, (_, n_terms, q, by_row) = owners.sizes, self.layout
        depth, d = sizes.max() if by_row else q + n_terms + 1, observed.y.shape[1]
        if len(sizes) * d * depth * (n_terms + 3) > MAX_CELLS:
            raise InputError(
                f"With counts or limits each subject takes the room of the longest, and "
                f"{quote(owners.ids[sizes.argmax()])} has {depth:,} rows. Use fewer rows of such subjects."
            )
        terms = np.hstack([self.random.at(x) if self.random else x[:, :0], self.fixed.at(x)])
        order, firsts = np.lexsort([*observed.y.T, *x.T, owners.of_rows]), sizes.cumsum() - sizes
        found = np.zeros((d, len(sizes), depth, q + n_terms + 3))
        for j, exposure in enumerate(self.exposures):
            sides = 1.0 * (observed.above[:, j] > 0) - (observed.below[:, j] < 0)
            table = np.column_stack(
                [terms, observed.y[:, j], sides if exposure is None else np.log(x[:, exposure]), terms[:, q]]
            )
            table[np.isnan(observed.y[:, j])] = 0
            for size in np.unique(sizes):
                rows = table[order[firsts[sizes == size, None] + np.arange(size)]]
                found[j, sizes == size, : min(size, depth)] = rows if by_row else _compressed(rows, depth)
        return curves.Packed.flat(found, q)


def _compressed(
    rows: Float[np.ndarray, "subject row entry"], depth: int
) -> Float[np.ndarray, "subject fewer entry"]:
    """An orthogonal map keeps a normal likelihood, and leaves few rows, with the effects in the first."""
    found = np.zeros((len(rows), min(rows.shape[1], depth), rows.shape[2]))
    found[..., :-2], found[:, 0, -1] = np.linalg.qr(rows[..., :-2], "r"), rows[..., -1].sum(axis=1)
    return found
