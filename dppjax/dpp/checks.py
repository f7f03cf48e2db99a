"""Checks of the arguments of spectral densities."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from dppjax.errors import InputError


def _scalar(value: Any, kinds: str) -> Any:
    """The value as a Python number if it is one number of the given NumPy kinds, and otherwise None."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array.item() if array.ndim == 0 and array.dtype.kind in kinds else None


def positive(name: str, value: Any, remedy: str, below: float = math.inf) -> float:
    """A number in the open interval (0, below)."""
    number = _scalar(value, "iuf")
    if number is None or not 0 < number < below:
        wanted = "a positive, finite number" if below == math.inf else f"a number above 0 and below {below:g}"
        raise InputError(f"`{name}` must be {wanted}, not {value!r}. {remedy}")
    return float(number)


def whole(name: str, value: Any, remedy: str, largest: int) -> int:
    """An integer from 1 to `largest`."""
    number = _scalar(value, "iu")
    if number is None or not 1 <= number <= largest:
        raise InputError(f"`{name}` must be an integer from 1 to {largest:,}, not {value!r}. {remedy}")
    return number


def one_or_several(name: str, value: Any, below: float) -> float | tuple[float, ...]:
    """A positive number, or a tuple of distinct ones."""
    remedy = f"Give one value, as in {name}=2, or a list for a uniform prior, as in {name}=[1, 2, 5]."
    if not isinstance(value, list | tuple | range) and getattr(value, "ndim", 0) == 0:
        return positive(name, value, remedy, below)
    options = tuple(positive(name, option, remedy, below) for option in value)
    if not options:
        raise InputError(f"`{name}` is empty. {remedy}")
    if len(set(options)) < len(options):
        raise InputError(
            f"`{name}` repeats a value in {list(options)}. Its prior is uniform: list each once."
        )
    return options


def distances(name: str, value: Any) -> Float[np.ndarray, "..."]:
    """An array of finite numbers, none negative."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"`{name}` must hold finite numbers, none negative. Try np.linspace(0, 0.5, 50).")
    return array.astype(float)


def box(window: Any, d: int) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """The centre and the widths of a window: None for the unit cube, (low, high), or d such pairs."""
    try:
        bounds = np.asarray((-0.5, 0.5) if window is None else window)
    except (TypeError, ValueError):
        bounds = np.asarray(None)
    if bounds.dtype.kind in "iuf" and bounds.shape in ((2,), (d, 2)) and np.isfinite(bounds).all():
        low, high = np.broadcast_to(bounds.astype(float), (d, 2)).T
        if np.all(low < high):
            return (low + high) / 2, high - low
    raise InputError(
        f"`window` must be a finite pair (low, high) with low < high, or one such pair for each of the {d} "
        f"dimension(s), not {window!r}. Try window=(0, 45), or leave it out for the unit cube."
    )
