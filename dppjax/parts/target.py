"""The posterior that a chain samples: the data, and a part in each role."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.model.model import SPARE_COMPONENTS
from dppjax.numerics.sums import masked
from dppjax.numerics.trees import pytree
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.observation import Observation
from dppjax.parts.roles import Locations, Part, Weights
from dppjax.parts.state import Components, State
from dppjax.parts.units import Units

HELD = 1e20  # a price that no ratio reaches, and that a rejection's FLOOR still outweighs
HOLDING_SWEEPS = 50  # at the end of warm-up, in which any jump towards the number is accepted


@pytree
class StatedCount:
    """A number of components that the user states. The posterior is the model's own, given that K.

    Rejecting every jump gives that posterior, but leaves a chain no way to move a misplaced component. So K
    may stray a little in warm-up, at a price that rises until no chain can pay it.
    """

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


class Target(NamedTuple):
    """Every number is a leaf, so targets of one kind and size share compiled code."""

    units: Units
    locations: Locations
    weights: Weights
    family: Blocks
    observation: Observation
    stated: StatedCount | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """In the order in which they start. The locations settle how many components the others see."""
        return self.locations, self.family, self.weights, self.observation

    @property
    def dtype(self) -> str:
        """Of its parameters. A long table's units may be narrower."""
        return self.units.averages.design.dtype.name

    def scan(
        self, step: Callable[[Any, "Target", Any, Any], Any], marks: Any = (), given: Any = (), **options: Any
    ) -> tuple[Any, Any]:
        """As `Units.scan`, with the target of a tile in the place of its units. It has no observation."""

        def of_units(noise: Any, units: Units, marks: Any, given: Any) -> Any:
            return step(noise, given[0]._replace(units=units), marks, given[1])

        parts = self._replace(units=None, observation=None)  # type: ignore[arg-type]
        return self.units.scan(of_units, marks, (parts, given), **options)

    def log_component_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        """The factors of the prior that belong to one component alone: all but weights and interaction."""
        return self.locations.log_base(components.location) + self.family.log_prior(
            state, self.units, components
        )

    def scores(self, state: State) -> Float[Array, "slot #n"]:
        return self.units.scores(state.components.logits)

    def log_joint(self, state: State, components: Components) -> Float[Array, "*stack n"]:
        """The log of each component's unnormalised weight times its density, at each unit."""
        return self.units.scores(components.logits) + self.family.log_densities(state, self.units, components)

    def log_terms(self, state: State) -> tuple[Float[Array, "slot #n"], Float[Array, "slot n"]]:
        """The scores and the log joints of the slots. Unused ones have FLOOR."""
        terms = self.scores(state), self.log_joint(state, state.components)
        return masked(state.active, terms[0]), masked(state.active, terms[1])
