"""Checks of the numbers that users pass, each of which returns the value in a plain, hashable form."""

from numbers import Integral
from typing import Any

import numpy as np

from dppjax.errors import InputError

Numbers = float | tuple[Any, ...]
"""A number, or nested tuples of numbers."""


def numbers(name: str, value: Any, *, positive: bool = False, max_ndim: int = 0) -> Any:
    """A finite number, or an array of them with at most `max_ndim` axes, as a float or nested tuples."""
    kind = "positive, finite" if positive else "finite"
    wanted = [f"a {kind} number", f"a {kind} number or a list of them", f"a {kind} number, list or matrix"]
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    usable = array.dtype.kind in "iuf" and array.size > 0 and array.ndim <= max_ndim
    if not usable or not np.isfinite(array).all() or (positive and not (array > 0).all()):
        raise InputError(f"{name} is {value!r}; pass {wanted[max_ndim]}.")
    return as_tuples(array.astype(float).tolist())


def whole_number(name: str, value: Any, *, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; pass a whole number of at least {minimum}.")
    return int(value)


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
