"""The posterior that a chain samples: the data and one part of each kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.fusion import stored
from dppjax.model.family import NormalFamily
from dppjax.model.locations import Locations
from dppjax.model.rows import Rows
from dppjax.model.state import Components, State
from dppjax.model.sums import FLOOR
from dppjax.model.weights import Weights


class Averages(NamedTuple):
    """Moments of the covariates over the rows. They shape proposals, and play no part in the posterior."""

    x: Float[Array, " p"]
    design: Float[Array, " q"]
    design_square: Float[Array, ""]  # the same for every column
    design_slopes: Float[Array, "q p"]  # of each column's regression on x


class Target(NamedTuple):
    """Every number is a leaf, so targets of one kind and size share compiled code."""

    rows: Rows
    locations: Locations
    weights: Weights
    family: NormalFamily
    averages: Averages

    def log_component_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        """The factors of the prior that belong to one component alone: all but weights and interaction."""
        return self.locations.log_base(components.location) + self.family.log_prior(state, components)

    def log_terms(self, state: State) -> tuple[Float[Array, "slot #n"], Float[Array, "slot n"]]:
        """The logs of the unnormalised weights, and of those times the densities. Unused slots have FLOOR."""
        scores, in_use = self.rows.scores(state.components), stored(state.active)[:, None]
        joint = scores + self.rows.log_densities(state.components)
        return jnp.where(in_use, scores, FLOOR), jnp.where(in_use, joint, FLOOR)
