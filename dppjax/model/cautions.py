"""Warnings about columns that a mixture of normals would misread."""

import re
from collections.abc import Iterator
from itertools import product

import numpy as np

from dppjax import machine
from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import count, name_rows, quote
from dppjax.data.responses import CATEGORICAL
from dppjax.errors import DataWarning, InputError, warn
from dppjax.model.copies import Copies
from dppjax.model.margins import Margin, margins
from dppjax.model.redundancy import redundancies

CONTINUOUS = 10  # distinct values
SPIKE_HEIGHT = 5  # times the rows of any other value
MOST_CODES = 3  # at each end, as with -999, -998 and -997
# How far from the other values, in multiples of their range, a code for a missing value must lie: one made
# of nines, any repeated value in a continuous column, and any repeated value in a discrete one.
NINES_GAP, TIED_GAP, DISCRETE_GAP = 0.25, 1, 10
# Among a few whole numbers, such a code must leave a hole in which this many rows would be expected.
_SHORT_CODE, LEAST_MISSING = re.compile(r"-\d|9*[789]"), 8
# Measurements give about one tie for every two pairs of neighbouring whole numbers. So many pairs and no
# tie have a chance near exp(-10).
ID_NEIGHBOURS = 20
_ID_NAME = re.compile(r"(^|[\W_])(id|Id|ID)$|[a-z](Id|ID)$")
MANY_COPIES = 100_000  # this many copies of rows with hidden values make a fit take minutes
_BYTES_PER_CELL = 400  # of a chain's working memory, roughly


def check_seen(view: View) -> None:
    given = view.given
    if (unseen := np.isnan(given.response).all(axis=0, where=view.counts[:, None] > 0)).any():
        raise InputError(
            f"The response {given.y_names[unseen.argmax()]} is blank in every row that counts. Leave it out."
        )
    if (is_off := np.isneginf(view.log_rest)).any():
        raise InputError(
            f"The model's scales have no place for the values in {name_rows(view.row_labels[is_off])}. "
            "Leave out scales, and the priors that were stated on them."
        )


def check_copies(view: View) -> None:
    """Each observation of a row that hides a value needs one of its own, so its count saves no work."""
    copies = view.observed.is_hidden.any(axis=1) * (view.counts - 1)
    if (total := int(copies.sum())) < MANY_COPIES:
        return
    needed, row = total * view.d * _BYTES_PER_CELL, copies.argmax()
    is_blank = np.isnan(view.response[row]).any()
    cause, otherwise = (
        ("a blank", ', or pass missing="drop"') if is_blank else ("a limit, rating or error", "")
    )
    message = (
        f"Row {quote(view.row_labels[row])} has {cause} and the count {view.counts[row]:,}. Each observation "
        f"with {cause} is sampled by itself, so such rows add {total:,} to every sweep, and about "
        f"{needed / 1e9:.1f} GB for each core. Divide all the counts by a common factor{otherwise}."
    )
    if needed * machine.n_cores() > machine.memory()[0] / 2:
        raise InputError(message)
    warn(message, DataWarning)


def warn_of_columns(view: View, window_follows_data: bool) -> None:
    """Censored cells are left out of the checks, and ratings may have ties."""
    columns, values = list(margins(view, view.is_censored)), view.observed.telling
    if view.scales:
        values = np.where(np.isnan(values), np.nan, view.given.response[:, view.normal])
    has_continuous = any(len(margin.values) >= CONTINUOUS for margin in columns)
    for j, (name, column, margin) in enumerate(
        zip(view.y_names, view.observed.telling.T, columns, strict=True)
    ):
        if (
            found := _outliers(name, column, values[:, j], margin, view.row_labels)
            if window_follows_data
            else ""
        ):
            warn(found, DataWarning)
        if view.scale_of[j]:
            margin = Margin.of(np.where(view.is_censored[:, j], np.nan, values[:, j]), view.counts)
        if view.projection:
            continue
        if not found and (found := _misread(name, margin)):
            warn(found, DataWarning)
            continue
        tied = _few_values if has_continuous and len(margin.values) < 4 else _spike
        if name not in view.source.recording.ratings and (found := tied(name, margin)):
            warn(found, DataWarning)
    if projection := view.projection:  # only columns of high leverage can sway the factors
        given = view.given
        for j in np.argsort(-projection.leverages, kind="stable")[:MAX_DIMENSION]:
            if found := _misread(given.y_names[j], Margin.of(given.response[:, j], given.counts)):
                warn(found, DataWarning)
    for name, column in zip(view.x_names, view.x.T, strict=True):
        if found := _far_codes(name, Margin.of(column, view.counts), "will sway the slopes", tied_too=False):
            warn(found, DataWarning)
    for found in redundancies(view):
        warn(found, DataWarning)


def warn_of_copies(view: View, copies: Copies | None) -> None:
    if copies and view.counts.max() == 1:
        warn(
            f"Rows repeat: the {view.n:,} are copies of {len(copies.distinct):,}, and not by rounding. "
            "The groups are found from one of each, but all intervals are too narrow. "
            "If a join made the copies, drop them. If each is an observation, pass them once with counts=.",
            DataWarning,
        )


def _misread(name: str, margin: Margin) -> str:
    return _identifier(name, margin) or _far_codes(name, margin, "will get clusters of their own")


def _outliers(name: str, column: np.ndarray, as_given: np.ndarray, margin: Margin, labels: np.ndarray) -> str:
    low, high = margin.fences()
    if not (far := np.flatnonzero((column < low) | (column > high))).size:
        return ""
    rows = ", ".join(f"row {labels[i]} ({as_given[i]:g})" for i in far[:5])
    more = f" and {far.size - 5} more" if far.size > 5 else ""
    return (
        f"Outliers in {name}, {rows}{more}, have stretched the window "
        f"{np.ptp(margin.values) / margin.bulk_range():.3g} times, which merges the clusters among "
        "the other rows. Correct or drop them, transform the response, or pass "
        "Model(window=(low, high)) round the other rows."
    )


def _identifier(name: str, margin: Margin) -> str:
    """Whole numbers that all occur equally often, which measurements would not."""
    values, counts = margin
    if len(values) < CONTINUOUS or np.ptp(counts) or (values % 1).any():
        return ""
    gaps = np.diff(values)
    if (gaps == gaps.min()).sum() < ID_NEIGHBOURS and not _ID_NAME.search(name):
        return ""
    return (
        f"{name} looks like an identifier: its {len(values):,} whole numbers, from {values[0]:.0f} to "
        f"{values[-1]:.0f}, each occur {'once' if counts[0] == 1 else f'{counts[0]:,} times'}. The groups "
        "would follow how the rows were numbered. Leave it out of the responses."
    )


def _far_codes(name: str, margin: Margin, harm: str, tied_too: bool = True) -> str:
    """Values such as -999, which often stand for a missing one."""
    if not (codes := max(_detached(margin, tied_too), key=len, default=[])):
        return ""
    values = " or ".join(f"{value:.10g}" for value in margin.values[codes])
    return (
        f"{name} is exactly {values} in {_share(margin.counts[codes].sum(), margin)}, far from its other "
        f"values. Those rows {harm}. If that is a code for a missing value, blank those cells, as with "
        'na_values= for a file, and pass missing="drop" or missing="marginalize".'
    )


def _detached(margin: Margin, tied_too: bool) -> Iterator[list[int]]:
    """Sets of positions at the ends, whose values all look like codes beside the rest."""
    (values, counts), size = margin, len(margin.values)
    for below, above in product(range(MOST_CODES + 1), repeat=2):
        if len(rest := values[below : max(size - above, 0)]) >= 2:
            ends = [*range(below), *range(size - above, size)]
            gaps = np.maximum(rest[0] - values[ends], values[ends] - rest[-1]) / (rest[-1] - rest[0])
            is_nines = [bool(re.fullmatch(r"-9|-?9\.?9[9.]*", f"{value:.7g}")) for value in values[ends]]
            of_nines, of_tied = (NINES_GAP, TIED_GAP) if len(rest) >= CONTINUOUS else (TIED_GAP, DISCRETE_GAP)
            is_tied = tied_too & (counts[ends] > 1) & (len(rest) > 2)
            is_far = gaps > np.where(is_nines, of_nines, np.where(is_tied, of_tied, np.inf))
            if is_far.all() or _are_off_the_scale(margin, ends):
                yield ends


def _are_off_the_scale(margin: Margin, ends: list[int]) -> bool:
    """Whether these values are codes such as 9 or -1, beside a short run of whole numbers."""
    (values, counts), scale = margin, np.delete(margin.values, ends)
    if (
        not 2 < len(scale) <= CONTINUOUS + 1
        or (np.diff(scale) != 1).any()
        or 3 * counts[ends].sum() > margin.size
    ):
        return False
    holes = np.maximum(scale[0] - values[ends], values[ends] - scale[-1]) - 1
    at_edge = np.delete(counts, ends)[np.where(values[ends] < scale[0], 0, -1)]
    is_apart = holes * np.minimum(counts[ends], at_edge) >= LEAST_MISSING
    return is_apart.all() and all(_SHORT_CODE.fullmatch(f"{value:g}") for value in values[ends])


def _few_values(name: str, margin: Margin) -> str:
    return (len(margin.values) > 1) * (
        f"{name} has only {len(margin.values)} values, so each would get clusters of its own. If they are "
        f"categories, name it in {CATEGORICAL.format(quote(name))}. If they are ratings, name it in "
        f"ordinal=[{quote(name)}].{_as_counts(name, margin)}"
    )


def _as_counts(name: str, margin: Margin) -> str:
    are_counts = margin.values[0] >= 0 and not (margin.values % 1).any()
    return f' If it holds counts, pass kinds={{{quote(name)}: "count"}}.' if are_counts else ""


def is_spike(margin: Margin, place: int) -> bool:
    """Whether a value stands far out. So may the next commonest, as with a floor and a ceiling."""
    return (
        len(margin.values) >= CONTINUOUS and margin.counts[place] >= SPIKE_HEIGHT * np.sort(margin.counts)[-3]
    )


def _spike(name: str, margin: Margin) -> str:
    values, counts = margin
    if not counts.size or not is_spike(margin, top := int(counts.argmax())):
        return ""
    share = _share(counts[top], margin)
    found = f"{name} is exactly {values[top]:.10g} in {share}, which will get clusters of their own."
    if values[top] == 0 and top == 0:
        found += _as_counts(name, margin) or f' If it is an amount, pass kinds={{{quote(name)}: "positive"}}.'
    if limit := {0: "floor", len(values) - 1: "ceiling"}.get(top):
        exactly = repr(float(values[top])).removesuffix(".0")  # a rounded limit might miss the value
        return (
            f"{found} If that is a {limit} and not a measurement, pass {limit}={{{quote(name)}: {exactly}}}, "
            f'or {limit}="auto" for all such columns.'
        )
    return (
        f"{found} If that is a code and not a measurement, use the true values or leave the column out. "
        'Or blank those cells and pass missing="marginalize", which forgets what the value says of them.'
    )


def _share(n_rows: int, margin: Margin) -> str:
    share = n_rows / margin.size
    return f"{share:.0%} of its rows" if 0.01 <= share <= 0.99 else count(int(n_rows), "row")
