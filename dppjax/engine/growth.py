"""A long table's warm-up runs on a growing sample of its rows, so that most of the search for K is cheap.

The sample is whole before warm-up ends. Every kept draw is therefore of the posterior given all the rows.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dppjax.engine.run import Run
from dppjax.parts.units import Units

FIRST_ROWS = 2048
# However small its sample, a sweep takes about as long as so many rows would, and this share of all.
FIXED_ROWS, FIXED_SHARE = 8000, 0.2
FIRST_SHARE = 0.3  # of the sweeps in which the sample grows, which the first rows have to themselves


def sample_at(units: Units, turn: Int[Any, ""], n_growing: Int[Any, ""]) -> Units:
    if not (units.tiling and units.is_long):
        return units
    n = units.tiling.used
    return units.first(jnp.where(turn < n_growing, _size(n, turn, n_growing, jnp).astype(n.dtype), n))


def work(run: Run, n_sweeps: int) -> float:
    """Of a run's first sweeps, in sweeps over all its rows."""
    n, n_growing = run.view.n, run.settings.n_growing
    sizes = _size(n, np.arange(min(n_sweeps, n_growing)), n_growing, np)
    return n_sweeps - (1 - FIXED_SHARE) * float((n - sizes).sum()) / (n + FIXED_ROWS)


def _size(n: Any, turn: Int[Any, "*turn"], n_growing: Any, xp: Any) -> Float[Any, "*turn"]:
    """The sweeps that are spent at a size fall as its root, so each doubling gets more work than the last."""
    left = xp.clip((n_growing - turn) / ((1 - FIRST_SHARE) * n_growing + 1), 0, 1)
    return n / (1 + left * (xp.sqrt(xp.maximum(n / FIRST_ROWS, 1)) - 1)) ** 2
