"""How the units are shared out among some sets: the slots, by their labels, or the sides of a split."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.numerics import tiles
from dppjax.numerics.noise import Noise
from dppjax.parts.state import Components
from dppjax.parts.units import Units

Table = Float[Array, "set n"] | Int[Array, " n"]
"""How much of each unit each set holds. In tiles, units that count 1 have only their slots."""


class Shares(NamedTuple):
    table: Table
    counts: Float[Array, " set"]
    trust: Float[Array, " set"] | None = None  # a factor that the table lacks, and the counts have

    @classmethod
    def of(cls, units: Units, table: Float[Array, "set n"]) -> "Shares":
        return cls(table, units.add_up(table))

    def trusted(self, trust: Float[Array, " set"]) -> "Shares":
        return Shares(self.table, trust * self.counts, trust if self.trust is None else trust * self.trust)

    def sum(
        self,
        units: Units,
        function: Callable[[Any, Units, Float[Array, "set n"], Components, Any], Any],
        components: Components,
        given: Any = (),
        noise: Noise | None = None,
    ) -> Any:
        """Add up `function(noise, units, shares, components, given)`, whose arrays have the sets first.

        There is a component for each set. A long table leaves out most of the last sets, if they are empty.
        """
        source = noise and units.source(noise)

        def of_first(width: int) -> Any:
            def step(noise: Any, units: Units, table: Table, given: Any) -> tuple[Any, tuple[()]]:
                shares, trust = in_full(units, table, width), given[0]
                shares = shares if trust is None else trust[:width, None] * shares
                return function(noise, units, shares, *given[1:]), ()

            own = self.trust, components.take(slice(width)), given
            return tiles.widened(units.scan(step, self.table, own, source)[0], len(self.counts))

        return units.narrowed(self.counts > 0, of_first)


def in_full(units: Units, table: Table, n_sets: int) -> Float[Array, "set n"]:
    if table.ndim == 2:
        return table[:n_sets]
    return jnp.where(jnp.arange(n_sets, dtype=table.dtype)[:, None] == table, units.present, 0)


def held_by(units: Units, table: Table, slot: Int[Array, ""]) -> Float[Array, " n"]:
    return table[slot] if table.ndim == 2 else jnp.where(table == slot, units.present, 0)
