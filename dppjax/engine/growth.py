"""A long table's warm-up runs on a growing sample of its rows, so that most of the search for K is cheap.

The sample is whole before warm-up ends. Every kept draw is therefore of the posterior given all the rows.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from dppjax.parts.rows import Rows

FIRST_ROWS = 2048
GROWING_SHARE = 0.9  # of the warm-up, as first planned
FIRST_SHARE = 0.3  # of those sweeps, which the first rows have to themselves


def sample_at(rows: Rows, turn: Int[Any, ""], n_growing: Int[Any, ""]) -> Rows:
    """The sweeps that are spent at a size fall as its root, so each doubling gets more work than the last."""
    if not rows.tiling:
        return rows
    n = rows.tiling.used
    left = jnp.clip((n_growing - turn) / ((1 - FIRST_SHARE) * n_growing + 1), 0, 1)
    size: Array = n / (1 + left * (jnp.sqrt(jnp.maximum(n / FIRST_ROWS, 1)) - 1)) ** 2
    return rows.first(jnp.where(turn < n_growing, size.astype(n.dtype), n))
