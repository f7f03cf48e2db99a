"""Rows in order of their values. NumPy's own ways sort every column, which takes seconds a million."""

import numpy as np
from jaxtyping import Float, Int

Table = Float[np.ndarray, "row column"]


def sorted_rows(table: Table) -> Int[np.ndarray, " row"]:
    """By the first column, then the second, and so on. Blanks come last, and equal rows keep their order."""
    if not table.size:
        return np.arange(len(table))
    order = np.argsort(first := table[:, 0])
    first = first[order]
    is_tied = np.pad((first[1:] == first[:-1]) | np.isnan(first[:-1]), 1)
    places = np.flatnonzero(is_tied[1:] | is_tied[:-1])
    tied = np.sort(order[places])
    order[places] = tied[np.lexsort(table[tied].T[::-1])]
    return order


def distinct_rows(table: Table) -> tuple[Table, Int[np.ndarray, " row"]]:
    """In order; and each row's place among them. A row with a blank equals no other."""
    order, is_new = sorted_rows(table), np.arange(len(table)) == 0
    for column in table.T:
        column = column[order]
        is_new[1:] |= column[1:] != column[:-1]
    places = np.empty_like(order)
    places[order] = is_new.cumsum() - 1
    return table[order[is_new]], places


def spread(total: int, count: int) -> Int[np.ndarray, " chosen"]:
    """At most `count` evenly spaced indices below `total`."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)
