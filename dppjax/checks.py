"""Checks of the numbers that users pass, each of which returns the value in a plain, hashable form."""

from typing import Any

import numpy as np

from dppjax.errors import InputError

Numbers = float | tuple[Any, ...]
"""A number, or nested tuples of numbers."""


def numbers(
    name: str, value: Any, *, positive: bool = False, below: float = np.inf, max_ndim: int = 0, hint: str = ""
) -> Any:
    """A finite number, or an array of them with at most `max_ndim` axes, as a float or nested tuples."""
    array = as_array(value)
    usable = array.dtype.kind in "iuf" and array.size > 0 and array.ndim <= max_ndim
    if not usable or not ((array > (0 if positive else -np.inf)) & (array < below)).all():
        kind = "positive, finite number" if positive else "finite number"
        kind = kind if below == np.inf else f"number strictly between 0 and {below:,.0f}"
        others = ["", " or a list of them", ", list or matrix"][max_ndim]
        raise InputError(f"{name} is {value!r}; pass a {kind}{others}. {hint}".strip())
    return as_tuples(array.astype(float).tolist())


def positive(name: str, value: Any, hint: str = "", below: float = np.inf) -> float:
    return numbers(name, value, positive=True, below=below, hint=hint)


def whole_number(name: str, value: Any, *, minimum: int, maximum: float = np.inf, hint: str = "") -> int:
    array = as_array(value)
    if array.ndim or array.dtype.kind not in "iu" or not minimum <= array <= maximum:
        span = f"from {minimum} to {maximum:,}" if maximum < np.inf else f"of at least {minimum}"
        raise InputError(f"{name} is {value!r}; pass a whole number {span}. {hint}".strip())
    return int(array)


def distances(name: str, value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"{name} must hold finite numbers, none negative. Try np.linspace(0, 0.5, 50).")
    return array.astype(float)


def window(value: Any, d: int | None = None) -> np.ndarray:
    """(low, high), or such pairs. Given `d`, there is one pair for each dimension."""
    bounds = as_array(value)
    usable = bounds.dtype.kind in "iuf" and bounds.ndim in (1, 2) and bounds.size and bounds.shape[-1] == 2
    if not usable or not np.isfinite(bounds).all() or (bounds[..., 0] >= bounds[..., 1]).any():
        raise InputError(
            f"window is {value!r}; pass (low, high) with finite low < high, or one such pair "
            "for each response."
        )
    if d and bounds.size not in (2, 2 * d):
        raise InputError(
            f"window has {len(bounds)} pairs for {d} response(s); pass one (low, high) for each."
        )
    return np.broadcast_to(bounds, (d, 2) if d else bounds.shape).astype(float)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def covariance_matrix(name: str, value: Any) -> Any:
    """A positive number, the positive diagonal of a matrix, or a symmetric positive definite matrix."""
    checked = numbers(name, value, max_ndim=2)
    matrix = np.asarray(checked)
    if matrix.ndim < 2:
        return numbers(name, value, positive=True, max_ndim=1)
    if matrix.shape[0] == matrix.shape[1] and (np.diag(matrix) > 0).all():
        correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return checked
    raise InputError(f"{name} is not a covariance matrix; pass one that is symmetric and positive definite.")


def one_each(name: str, value: Numbers, size: int, what: str) -> np.ndarray:
    """A number repeated `size` times, or a list that must have that length."""
    array = np.asarray(value, dtype=float)
    if array.shape not in [(), (size,)]:
        raise InputError(
            f"{name} has shape {array.shape}; pass one number, or one for each of the {size} {what}."
        )
    return np.broadcast_to(array, size).copy()


def square(name: str, value: Numbers, size: int, what: str) -> np.ndarray:
    """The matrix that a number, a diagonal or a matrix stands for."""
    array = np.asarray(value, dtype=float)
    if array.ndim < 2:
        return np.diag(one_each(name, value, size, what))
    if array.shape != (size, size):
        raise InputError(
            f"{name} has shape {array.shape}; pass a {size} × {size} matrix for the {size} {what}."
        )
    return array


def as_tuples(value: Any) -> Any:
    return tuple(as_tuples(item) for item in value) if isinstance(value, list | tuple) else value


def as_array(value: Any) -> np.ndarray:
    """What is no array at all gets the object type."""
    try:
        return np.asarray(value)
    except (TypeError, ValueError):
        return np.asarray(None)
