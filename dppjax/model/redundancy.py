"""Categorical responses that follow from another response.

Given a component they are independent of the rest, so only more components can explain such a tie.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import listing, quote
from dppjax.errors import InputError
from dppjax.model.margins import Margin

# One response follows from another if guessing its commonest level would make at least LEAST_ERRORS errors,
# and guessing from the other response leaves at most the share MOST_LEFT of them.
LEAST_ERRORS, MOST_LEFT = 10, 0.05
LEAST_ROWS = 40  # to tell a cut from a gap
STRETCH = 0.1  # the density at a value is measured by the span of this share of the rows around it
THIN = 0.1  # a sheet's thickness, in standard deviations and in distances from a row to the nearest other
_FOLLOWING_ROWS, _ROWS_A_TERM = 640, 4
_AS_ONE = "pass that as a single categorical column, as pandas.from_dummies makes it."

Column = Float[np.ndarray, " n"]


def redundancies(view: View) -> Iterator[str]:
    if len(view.categories) > MAX_DIMENSION:  # among so many, a pair cannot make classes by itself
        return
    columns = dict(zip(view.categories, view.observed.codes.T, strict=False))
    for dummies in _exclusive_sets(columns, view.counts):
        yield (
            f"The responses {listing(dummies, 10)} are never true together, so each will get classes of its "
            f"own. If they are the levels of one answer, {_AS_ONE}"
        )
    pairs = []
    for names in combinations(columns, 2):
        ways = (names, names[::-1])
        pairs += [(one, other) for one, other in ways if _follows(columns[one], columns[other], view.counts)][
            :1
        ]
    for name, numbers in zip(view.y_names, view.response.T, strict=True):
        pairs += [(name, own) for own, codes in columns.items() if _is_cut_from(numbers, codes, view.counts)]
    for source, derived in pairs:
        yield (
            f"The response {quote(derived)} follows from {quote(source)}, so its levels will get clusters of "
            "their own, whatever the other columns say. If one is derived from the other, leave one out."
        )


def following(view: View) -> Bool[np.ndarray, " d"]:
    """The columns that are nearly a quadratic function of the others, as an area is of its axes.

    The rows then lie on a thin, bent sheet, which normal components can only tile. It is measured against the
    distance between neighbouring rows, since tight groups that lie far apart also fit a function well.
    """
    y = view.observed.telling[view.even_units(_FOLLOWING_ROWS)]
    y, d = np.unique(y[~np.isnan(y).any(axis=1)], axis=0), view.d
    if len(y) < _ROWS_A_TERM * d or not np.ptp(y, axis=0).all():
        return np.zeros(d, bool)
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    pairs = np.triu_indices(d) if len(y) >= _ROWS_A_TERM * d * (d + 1) / 2 else np.zeros((2, 0), int)
    terms = np.column_stack([np.ones(len(y)), y, y[:, pairs[0]] * y[:, pairs[1]]])
    products, spreads = terms.T @ terms + 1e-9 * np.eye(terms.shape[1]), []
    for j in range(d):
        others = np.r_[True, np.arange(d) != j, (pairs[0] != j) & (pairs[1] != j)]
        fitted = terms[:, others] @ np.linalg.solve(products[others][:, others], products[others, 1 + j])
        spreads.append(np.sqrt(((y[:, j] - fitted) ** 2).sum() / (len(y) - others.sum())))
    squares = (y**2).sum(axis=1)
    spacing = np.sqrt(
        np.median(np.partition(squares[:, None] + squares - 2 * y @ y.T, 1, axis=1)[:, 1]).clip(0)
    )
    return np.array(spreads) < THIN * min(spacing, 1)


def _exclusive_sets(columns: dict[str, Column], counts: Int[np.ndarray, " n"]) -> Iterator[list[str]]:
    """Columns of two levels that look like the indicators of one answer. A complete set is refused."""
    left = {name: own for name, own in columns.items() if np.fmax.reduce(own) == 1}
    while left:
        names = [next(iter(left))]
        total = left.pop(names[0])
        for name, own in list(left.items()):
            if not (total + own > 1).any() and (total + own == 1).any() and (total == 0).any():
                names, total = [*names, name], total + left.pop(name)
        seen = counts * ~np.isnan(total)
        sizes = np.array([seen @ (columns[name] == 1) for name in names])
        if sizes.sum() ** 2 - sizes @ sizes < 2 * LEAST_ERRORS * max(seen.sum(), 1):
            continue  # independent columns might never meet either
        if (total == 0).any():
            yield names
        elif len(names) > 2:  # of two, one follows from the other
            raise InputError(
                f"Exactly one of {listing(names, 10)} is true in every row, so they are the levels of one "
                f"answer, and each would become a class. Instead, {_AS_ONE}"
            )


def _follows(source: Column, derived: Column, counts: Int[np.ndarray, " n"]) -> bool:
    """Whether one categorical column nearly determines another, as a town does its region."""
    if not (seen := ~np.isnan(source + derived)).any():
        return False
    codes = source[seen].astype(int), derived[seen].astype(int)
    table = np.zeros([own.max() + 1 for own in codes])
    np.add.at(table, codes, counts[seen])
    repeats = table.sum() - table.any(axis=1).sum()  # each level's first row would fit any rule
    by_guessing = repeats * (1 - table.sum(axis=0).max() / table.sum())
    return by_guessing >= LEAST_ERRORS and table.sum() - table.max(axis=1).sum() <= MOST_LEFT * by_guessing


def _is_cut_from(numbers: Column, codes: Column, counts: Int[np.ndarray, " n"]) -> bool:
    """Whether the codes are bands of the numbers. Real groups, unlike bands, part where rows are sparse."""
    seen = ~np.isnan(numbers + codes)
    numbers, codes, counts = numbers[seen], codes[seen], counts[seen]
    levels, which = np.unique(codes, return_inverse=True)
    spans = np.tile([np.inf, -np.inf], (len(levels), 1))
    np.minimum.at(spans[:, 0], which, numbers)
    np.maximum.at(spans[:, 1], which, numbers)
    spans = spans[spans[:, 0].argsort()]
    if len(spans) < 2 or counts.sum() < LEAST_ROWS or (spans[1:, 0] <= spans[:-1, 1]).any():
        return False
    margin = Margin.of(numbers, counts)
    half = round(STRETCH * margin.size / 2)
    cuts = margin.counts.cumsum()[np.searchsorted(margin.values, spans[:-1, 1])]
    at_cuts, anywhere = (
        margin.at(ranks + half - 1) - margin.at(ranks - half)
        for ranks in (cuts, np.linspace(half, margin.size - half, 50).astype(int))
    )
    return bool(at_cuts.min() <= 2 * np.median(anywhere))
