"""How many rows or draws to take at once: blocks that bound the memory."""

from collections.abc import Iterator

BLOCK_SIZE = 2**22
"""The most numbers in an array over rows and draws."""

TILE_SIZE = 2**17
"""The most numbers in a temporary array, so that it stays in the cache."""


def blocks(length: int, width: int, size: int = BLOCK_SIZE) -> Iterator[slice]:
    """Cut range(length) into slices that hold about `size` numbers, at `width` numbers an item."""
    step = max(1, size // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
