"""A number of components that the user states. The posterior is the model's own, given that K.

Rejecting every jump gives that posterior, but leaves a chain no way to move a component that is misplaced.
So K may stray a little in warm-up, at a price that rises until no chain can pay it.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.model.model import SPARE_COMPONENTS
from dppjax.numerics.trees import pytree

HELD = 1e20  # a price that no ratio reaches, and that a rejection's FLOOR still outweighs
HOLDING_SWEEPS = 50  # at the end of warm-up, in which any jump towards the number is accepted


@pytree
class StatedCount:
    k: Int[Any, ""]
    price: Float[Any, ""]  # of each component more or less, in the log

    def at(self, sweeps: Int[Array, ""], n_warmup: Any, n_rows: Float[Array, ""]) -> "StatedCount":
        """The price rises from 1 to the number of units, so the component that matters least goes first."""
        free = n_warmup - HOLDING_SWEEPS
        rising = n_rows ** (sweeps / jnp.maximum(free, 1)).astype(n_rows.dtype)
        return replace(self, price=jnp.where(sweeps < free, rising, HELD))

    def log_ratio(self, k: Int[Array, ""], growing: Bool[Array, ""]) -> Float[Array, ""]:
        before, after = jnp.abs(k - self.k), jnp.abs(k + jnp.where(growing, 1, -1) - self.k)
        return jnp.where(after < before, self.price, jnp.where(after > SPARE_COMPONENTS, -HELD, -self.price))
