"""Which rows or draws to take at once: blocks that bound the memory, and evenly spread subsets."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

BLOCK_SIZE = 2**22
"""The most numbers in an array over rows and draws."""

TILE_SIZE = 2**17
"""The most numbers in a temporary array, so that it stays in the cache."""


def blocks(length: int, width: int, size: int = BLOCK_SIZE) -> Iterator[slice]:
    """Cut range(length) into slices that hold about `size` numbers, at `width` numbers an item."""
    step = max(1, size // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def spread(total: int, count: int) -> Int[np.ndarray, " chosen"]:
    """At most `count` evenly spaced indices below `total`."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)
