"""Between the parameters of some sets of units, and terms along the units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.hints import stored
from dppjax.numerics.linalg import combine, over_columns
from dppjax.numerics.sums import over_rows

Shares = Float[Array, "set n"]


def at_units(values: Float[Array, "*set entry"], sole: Shares | None = None) -> Float[Array, "... #n"]:
    """Every set's; or if each unit is in one set alone, that set's. One in none takes the first's."""
    if sole is None:
        return stored(values)[..., None]
    return combine(jnp.moveaxis(values, 0, -1), sole.at[0].add(1 - sole.sum(0)))


def totals(terms: Float[Array, "... n"], shares: Shares, is_sole: bool) -> Float[Array, "set ..."]:
    """By set, of terms that come from `at_units`."""
    if is_sole:
        return over_columns(shares, stored(terms).reshape(-1, terms.shape[-1])).reshape(
            len(shares), *terms.shape[:-1]
        )
    return over_rows(
        terms * shares.reshape(len(shares), *[1] * (terms.ndim - 2), -1), jnp.ones_like(shares[0])
    )


def over_cells(terms: Float[Array, "*stack column n"]) -> Float[Array, "*stack n"]:
    """The terms are kept, since a sum that computed them would not be vectorised."""
    return stored(terms).sum(-2)
