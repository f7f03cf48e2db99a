"""The posterior that a chain samples: the data, and a part in each role."""

from typing import NamedTuple

from jaxtyping import Array, Float

from dppjax.numerics.sums import masked
from dppjax.parts.categories import Categories
from dppjax.parts.normal import NormalFamily
from dppjax.parts.roles import Locations, Part, Weights
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State


class Target(NamedTuple):
    """Every number is a leaf, so targets of one kind and size share compiled code."""

    rows: Rows
    locations: Locations
    weights: Weights
    family: NormalFamily
    categories: Categories

    @property
    def parts(self) -> tuple[Part, ...]:
        """In the order in which they start. The locations settle how many components the others see."""
        return self.locations, self.family, self.weights

    def log_component_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        """The factors of the prior that belong to one component alone: all but weights and interaction."""
        log_normal_part = self.locations.log_base(components.location) + self.family.log_prior(
            state, components
        )
        return log_normal_part + self.categories.log_density(components.log_odds)

    def log_densities(self, components: Components) -> Float[Array, "*stack n"]:
        log_categories = self.categories.log_densities(self.rows, components.log_odds)
        return self.family.log_densities(self.rows, components) + log_categories

    def log_joint(self, components: Components) -> Float[Array, "*stack n"]:
        """The log of each component's unnormalised weight times its density, at each row."""
        return self.rows.scores(components.logits) + self.log_densities(components)

    def log_terms(self, state: State) -> tuple[Float[Array, "slot #n"], Float[Array, "slot n"]]:
        """The scores and the log joints of the slots. Unused ones have FLOOR."""
        terms = self.rows.scores(state.components.logits), self.log_joint(state.components)
        return masked(state.active, terms[0]), masked(state.active, terms[1])
