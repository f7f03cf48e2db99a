"""Whether a set of covariates can be told apart."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dppjax.errors import InputError

# A column is collinear when less than this share of its length lies outside the span of the earlier ones.
# It is just above the rounding of float32, in which a column may have been computed.
_COLLINEAR = 1e-6
_CONSTANT = 8 * np.finfo(np.float64).eps


def check_design(x: Float[np.ndarray, "n p"], names: Sequence[str], *, intercept: bool) -> None:
    """Raise an InputError that names any constant or collinear column. The columns' units play no part.

    With `intercept`, the model adds a constant of its own, so no column or sum of columns may be constant.
    """
    x = np.asarray(x, dtype=np.float64)
    n, p = x.shape
    if p == 0:
        return
    if p + intercept > n:
        raise InputError(
            f"x has {p} columns{' and the model adds an intercept' * intercept}, but only {n} rows, so some "
            f"columns are collinear. Use at most {n - intercept} columns, or more rows."
        )
    size = np.abs(x).max(axis=0)
    x = x / np.where(size > 0, size, 1)
    constant = np.ptp(x, axis=0) <= _CONSTANT
    if intercept or constant.sum() > 1:
        refused = constant
    else:
        refused = size == 0
    if refused.any():
        listed = ", ".join(repr(name) for name, bad in zip(names, refused, strict=True) if bad)
        raise InputError(f"x is constant in {listed}. Leave it out.")
    if intercept:
        x = x - x.mean(axis=0)
    triangle = np.linalg.qr(x / np.linalg.norm(x, axis=0), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if dependent.size:
        raise InputError(f"x column {names[dependent[0]]!r} is collinear with earlier ones. Leave it out.")
