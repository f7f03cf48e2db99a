"""Users' point patterns, checked and mapped onto the unit cube."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from dppjax import checks, machine
from dppjax.dpp import lattice
from dppjax.errors import InputError, library

# Patterns are padded to a multiple of this, so that data sets of similar size share a compiled program.
SLOT_BLOCK = 8
# In widths of the window. A point on its edge may fall this far outside by rounding in float32.
EDGE_ROUNDING = 1e-6
BYTES_TO_SCORE, BYTES_TO_FIT = 16, 128  # for each pair of a pattern's points


@contextmanager
def expecting(message: str) -> Iterator[ModuleType]:
    """chex, whose failed assertions become an `InputError` with this message."""
    try:
        yield library("chex", "Checking a point pattern")
    except AssertionError as error:
        raise InputError(message) from error


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def traced_number(name: str, value: Any) -> Float[Array, ""]:
    value = jnp.asarray(value)
    with expecting(f"`{name}` must be one real number, but {_layout(value)}. Use jax.vmap for more.") as chex:
        chex.assert_rank(value, 0)
        _assert_real(chex, value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def box(window: Any, d: int) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """The centre and the widths of a window, which is the unit cube for None."""
    low, high = checks.window((-0.5, 0.5) if window is None else window, d).T
    return (low + high) / 2, high - low


def unit_points(
    points: Any, mask: Any, window: Any
) -> tuple[Float[Array, "capacity d"], Bool[Array, " capacity"], float]:
    """One pattern's points on the unit cube, their mask, and log |R|. Points and mask may be traced."""
    points = _coordinates(points, "`points`", "Use jax.vmap for several patterns.")
    _check_memory(len(points), BYTES_TO_SCORE)
    mask = np.ones(len(points), bool) if mask is None else _as_array(mask)
    with expecting(
        f"`mask` must hold one boolean for each of the {len(points)} points, but {_layout(mask)}. "
        f"Leave it out to use every point."
    ) as chex:
        chex.assert_shape(mask, (len(points),))
        chex.assert_type(mask, bool)
    if not is_traced((points, mask)) and not np.isfinite(points[mask]).all():
        raise InputError("`points` holds NaN or infinity. Remove those points, or set their `mask` to False.")
    centre, widths = box(window, lattice.check_dimension(points.shape[1]))
    dtype = jnp.float32 if points.dtype.kind == "f" and points.dtype.itemsize <= 4 else jnp.result_type(float)
    if len(points) == 0:
        points, mask = np.zeros((1, len(centre))), np.zeros(1, bool)
    # Points that are not traced are still in NumPy, so a far-off window costs them no precision.
    on_cube = jnp.asarray((points - centre[None]) / widths[None], dtype)
    return jnp.where(mask[:, None], on_cube, 0), jnp.asarray(mask), float(np.log(widths).sum())


def unit_patterns(
    patterns: Any, window: Any
) -> tuple[Float[np.ndarray, "pattern capacity d"], Bool[np.ndarray, "pattern capacity"], float]:
    """Observed patterns on the unit cube, padded to one size; their masks; and log |R|."""
    if is_traced(patterns):
        raise InputError("`patterns` is traced, and a fit runs on the host. Call it outside jit and vmap.")
    remedy = "Pass one array of points, or a list of such arrays."
    listed = [_coordinates(own, f"Pattern {index}", remedy) for index, own in enumerate(_listed(patterns))]
    dimensions = sorted({own.shape[1] for own in listed if len(own)})
    if not dimensions:
        raise InputError(f"`patterns` holds no points. {remedy}")
    if len(dimensions) > 1:
        raise InputError(f"The patterns' points have {dimensions} coordinates. Give all the same number.")
    centre, widths = box(window, lattice.check_dimension(dimensions[0]))
    counts = np.array([len(own) for own in listed])
    _check_memory(int(counts.max()), BYTES_TO_FIT)
    mask = np.arange(counts.max() + -counts.max() % SLOT_BLOCK) < counts[:, None]
    points = np.zeros((*mask.shape, len(centre)))
    for index in np.flatnonzero(counts).tolist():
        points[index, : counts[index]] = on_cube = (listed[index] - centre) / widths
        _check_places(on_cube, index)
    return points, mask, float(np.log(widths).sum())


def _check_memory(n_points: int, for_each_pair: int) -> None:
    if (needed := for_each_pair * n_points**2) > 2**28 and needed > (free := machine.memory()[1]):
        raise InputError(
            f"A pattern of {n_points:,} points takes about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
            "is free. Cut the window into equal parts, shift them onto one, and pass each as a pattern."
        )


def _listed(patterns: Any) -> list[Any]:
    n_axes = checks.as_array(patterns).ndim
    if not isinstance(patterns, list | tuple):
        return list(np.asarray(patterns)) if n_axes == 3 else [patterns]
    if n_axes == 2 and all(isinstance(own, list | tuple) for own in patterns):
        raise InputError(
            "`patterns` is a list of lists, which may be one pattern's points or several patterns on a line. "
            "Make each pattern an array, with np.array."
        )
    return [patterns] if n_axes == 1 else list(patterns)


def _check_places(points: Float[np.ndarray, "count d"], index: int) -> None:
    if not np.isfinite(points).all():
        raise InputError(f"Pattern {index} holds NaN or infinity. Remove those points.")
    if n_outside := (np.abs(points) > 0.5 + EDGE_ROUNDING).any(axis=1).sum():
        raise InputError(
            f"Pattern {index} has {n_outside} of its {len(points)} points outside the window. Give `window`, "
            f"the region that was observed; by default it is (-0.5, 0.5) on each axis."
        )
    if len(np.unique(points % 1, axis=0)) < len(points):
        raise InputError(
            f"Pattern {index} has two points at one place, or at opposite edges of the window, which meet. "
            f"No DPP allows that. Remove one, or add noise of the size of the coordinates' rounding."
        )


def _coordinates(points: Any, name: str, remedy: str) -> Float[Any, "count d"]:
    points = _as_array(points)
    with expecting(
        f"{name} must be numbers of shape (K,) or (K, d), but {_layout(points)}. {remedy}"
    ) as chex:
        chex.assert_rank(points, {1, 2})
        _assert_real(chex, points)
    return points[:, None] if points.ndim == 1 else points


def _assert_real(chex: ModuleType, array: Any) -> None:
    chex.assert_type(array, int if array.dtype.kind in "iu" else float)


def _layout(array: Any) -> str:
    return f"has shape {array.shape} and type {array.dtype}"


def _as_array(value: Any) -> Any:
    """A NumPy array unless the value is traced."""
    return jnp.asarray(value) if is_traced(value) else checks.as_array(value)
