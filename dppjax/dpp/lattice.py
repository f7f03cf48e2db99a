"""The spectral grid {-N..N}^d, and its shells: the sets of frequencies with one radius."""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dppjax import checks
from dppjax.errors import InputError

MAX_DIMENSION = 100
MAX_FREQUENCIES = 1_000
MAX_GRID_POINTS = 100_000
DEFAULT_FREQUENCIES = {1: 50, 2: 15, 3: 7, 4: 4, 5: 3}


def check_dimension(d: Any) -> int:
    return checks.whole_number(
        "d", d, minimum=1, maximum=MAX_DIMENSION, hint="It counts a point's coordinates."
    )


def check_frequencies(n_frequencies: Any) -> int | None:
    if n_frequencies is None:
        return None
    return checks.whole_number("n_frequencies", n_frequencies, minimum=1, maximum=MAX_FREQUENCIES)


def grid_extent(n_frequencies: int | None, d: int) -> int:
    """N, once it is known that the grid is within the limits."""
    remedy = "PowerExponential(nu=2), which needs no grid"
    if d not in DEFAULT_FREQUENCIES:
        raise InputError(
            f"This spectral density is summed over a grid of (2N + 1)^d frequencies, which is limited to "
            f"d <= {max(DEFAULT_FREQUENCIES)}, but d = {d}. Use {remedy}."
        )
    extent = n_frequencies or DEFAULT_FREQUENCIES[d]
    if (size := (2 * extent + 1) ** d) > MAX_GRID_POINTS:
        raise InputError(
            f"`n_frequencies` = {extent} at d = {d} makes a grid of {size:,} frequencies, and the limit is "
            f"{MAX_GRID_POINTS:,}. Use at most {int((MAX_GRID_POINTS ** (1 / d) - 1) / 2)}, or {remedy}."
        )
    return extent


def grid(extent: int, d: int) -> Int[np.ndarray, "frequency d"]:
    """Every frequency in lexicographic order, so that 0 is in the middle and -k mirrors k."""
    return np.indices((2 * extent + 1,) * d).reshape(d, -1).T - extent


def half_grid(extent: int, d: int) -> Int[np.ndarray, "frequency d"]:
    """0 and one of each other pair k, -k, by increasing radius."""
    frequencies = grid(extent, d)
    half = frequencies[len(frequencies) // 2 :]
    return half[np.argsort(np.sum(half**2, axis=1), kind="stable")]


@lru_cache(maxsize=16)
def _shell_sizes(extent: int, d: int, largest: int) -> Float[np.ndarray, " squared_radius"]:
    """How many frequencies have each squared radius up to `largest`, adding one axis at a time."""
    sizes = np.zeros(largest + 1)
    sizes[0] = 1
    for _ in range(d):
        previous = sizes.copy()
        for k in range(1, extent + 1):
            sizes[k * k :] += 2 * previous[: -k * k]
    return sizes


def shells(
    extent: int, d: int, *, ball: bool = False
) -> tuple[Float[np.ndarray, " shell"], Float[np.ndarray, " shell"]]:
    """The distinct radii on the grid, or in the ball of radius N, and how many frequencies have each."""
    if d == 1:
        radii = np.arange(extent + 1.0)
        return radii, np.where(radii > 0, 2.0, 1.0)
    sizes = _shell_sizes(extent, d, extent**2 * (1 if ball else d))
    squared_radii = np.flatnonzero(sizes)
    return np.sqrt(squared_radii), sizes[squared_radii]
