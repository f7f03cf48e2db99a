"""Rows in an order, and subsets of them, that do not depend on how the table was sorted."""

import numpy as np
from jaxtyping import Int

from dppjax.data.data import Data
from dppjax.numerics.sorting import sorted_rows


def by_value(data: Data) -> Int[np.ndarray, " row"]:
    return sorted_rows(np.hstack([data._seen, data.x]) if data.x.size else data._seen)


def even_rows(data: Data, most: int) -> Int[np.ndarray, " chosen"]:
    """The rows of an even subset of the observations."""
    order = by_value(data)
    return order[np.searchsorted(data.counts[order].cumsum(), spread(data.total, most), side="right")]


def spread(total: int, count: int) -> Int[np.ndarray, " chosen"]:
    """At most `count` evenly spaced indices below `total`."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)
