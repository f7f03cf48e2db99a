"""Warnings about responses that a mixture of normals would misread."""

import numpy as np

from dppjax.data import Data
from dppjax.data.names import quote
from dppjax.data.responses import CATEGORICAL
from dppjax.errors import DataWarning, warn
from dppjax.model.margins import Margin

CONTINUOUS = 10  # distinct values
# A spike holds this share of the rows or more, and this many times the rows of any other value.
SPIKE_SHARE, SPIKE_HEIGHT = 0.05, 5


def warn_of_outliers(data: Data, margins: list[Margin]) -> None:
    for name, column, margin in zip(data.y_names, data.response.T, margins, strict=True):
        low, high = margin.fences()
        if (far := np.flatnonzero((column < low) | (column > high))).size:
            rows = ", ".join(f"row {data.row_labels[i]} ({column[i]:g})" for i in far[:5])
            more = f" and {far.size - 5} more" if far.size > 5 else ""
            warn(
                f"Outliers in {name}, {rows}{more}, have stretched the window "
                f"{np.ptp(margin.values) / margin.bulk_range():.3g} times, which merges the clusters among "
                "the other rows. Correct or drop them, transform the response, or pass "
                "Model(window=(low, high)) round the other rows.",
                DataWarning,
            )


def warn_of_spikes(data: Data, margins: list[Margin]) -> None:
    """Rows that share a value get components of their own, whatever groups they belong to."""
    has_continuous = any(len(margin.values) >= CONTINUOUS for margin in margins)
    for name, (values, counts) in zip(data.y_names, margins, strict=True):
        if has_continuous and len(values) in (2, 3):
            warn(
                f"{name} has only {len(values)} values, so each would get clusters of its own. If they are "
                f"categories, name it in {CATEGORICAL.format(quote(name))}.",
                DataWarning,
            )
        elif len(values) >= CONTINUOUS and (spikes := _spikes(counts)).size:
            top = spikes[0]
            kind = {0: "a floor", len(values) - 1: "a ceiling"}.get(top, "a code")
            warn(
                f"{name} is exactly {values[top]:g} in {counts[top] / counts.sum():.0%} of its rows, which "
                f"will get clusters of their own. If that is {kind} and not a measurement, use the true "
                'values or leave the column out. Or blank those cells and pass missing="marginalize", '
                "which forgets what the value says of them.",
                DataWarning,
            )


def _spikes(counts: np.ndarray) -> np.ndarray:
    """The commonest value, or the two commonest as with a floor and a ceiling, if they stand far out."""
    order = np.argsort(-counts, kind="stable")[:3]
    return order[:2][counts[order[:2]] >= max(SPIKE_SHARE * counts.sum(), SPIKE_HEIGHT * counts[order[2]])]
