"""The posterior that a chain samples: the data, and a part in each role."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from dppjax.numerics.sums import masked
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.observation import Observation
from dppjax.parts.roles import Locations, Part, Weights
from dppjax.parts.state import Components, State
from dppjax.parts.stated import StatedCount
from dppjax.parts.units import Units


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
