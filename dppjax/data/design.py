"""Whether a set of covariates can be told apart."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dppjax.data.names import count, listing, quote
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
    size = np.abs(x).max(axis=0)
    x = x / np.where(size > 0, size, 1)
    constant = np.ptp(x, axis=0) <= _CONSTANT
    refused = constant if intercept or constant.sum() > 1 else size == 0
    if refused.any():
        listed = listing((name for name, bad in zip(names, refused, strict=True) if bad), 10)
        remedy = "Leave it out" if refused.sum() == 1 else "Leave them out"
        raise InputError(f"x is constant in {listed}, which cannot explain anything. {remedy}.")
    has_constant = intercept or bool(constant.any())
    names = [name for name, flat in zip(names, constant, strict=True) if not flat]
    x = x[:, ~constant]
    if len(names) + has_constant > n:
        raise InputError(
            f"x has {p} columns{' beside the intercept' if intercept else ''} but only {count(n, 'row')}, so "
            f"{listing(names[n - has_constant :])} must be collinear with the rest. Use at most "
            f"{count(n - intercept, 'column')}, or more rows."
        )
    if has_constant:
        x = x - x.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(x / np.linalg.norm(x, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if dependent.size:
        first = dependent[0]
        shares = np.abs(np.linalg.solve(triangle[:first, :first], triangle[:first, first]))
        partners = [names[j] for j in np.flatnonzero(shares > _COLLINEAR * shares.max())]
        raise InputError(
            f"x column {quote(names[first])} is collinear with {listing(partners, 10)}"
            f"{', up to a constant' if has_constant else ''}. Leave one of them out."
        )
