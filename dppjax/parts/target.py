"""The posterior that a chain samples: the data, and a part in each role."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from dppjax.numerics.sums import masked
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.observation import Observation
from dppjax.parts.roles import Locations, Part, Weights
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State
from dppjax.parts.stated import StatedCount


class Target(NamedTuple):
    """Every number is a leaf, so targets of one kind and size share compiled code."""

    rows: Rows
    locations: Locations
    weights: Weights
    family: Blocks
    observation: Observation
    stated: StatedCount | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """In the order in which they start. The locations settle how many components the others see."""
        return self.locations, self.family, self.weights, self.observation

    def scan(
        self, step: Callable[[Any, "Target", Any, Any], Any], marks: Any = (), given: Any = (), **options: Any
    ) -> tuple[Any, Any]:
        """As `Rows.scan`, with the target of a tile in the place of its rows. It has no observation."""

        def of_rows(noise: Any, rows: Rows, marks: Any, given: Any) -> Any:
            return step(noise, given[0]._replace(rows=rows), marks, given[1])

        parts = self._replace(rows=None, observation=None)  # type: ignore[arg-type]
        return self.rows.scan(of_rows, marks, (parts, given), **options)

    def log_component_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        """The factors of the prior that belong to one component alone: all but weights and interaction."""
        return self.locations.log_base(components.location) + self.family.log_prior(
            state, self.rows, components
        )

    def scores(self, state: State) -> Float[Array, "slot #n"]:
        return self.rows.scores(state.components.logits)

    def log_joint(self, state: State, components: Components) -> Float[Array, "*stack n"]:
        """The log of each component's unnormalised weight times its density, at each row."""
        return self.rows.scores(components.logits) + self.family.log_densities(state, self.rows, components)

    def log_terms(self, state: State) -> tuple[Float[Array, "slot #n"], Float[Array, "slot n"]]:
        """The scores and the log joints of the slots. Unused ones have FLOOR."""
        terms = self.scores(state), self.log_joint(state, state.components)
        return masked(state.active, terms[0]), masked(state.active, terms[1])
