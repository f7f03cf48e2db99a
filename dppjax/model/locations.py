"""Priors of the set of locations. Its density is Π_k base(μ_k) times an interaction, with no K!."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.dpp import Repulsion
from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.sums import FLOOR


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RepulsiveLocations:
    """The base is uniform on the window centre ± spread, and the interaction is det C / (e^D - 1)."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    repulsion: Repulsion

    def draw_base(self, uniform: Float[Array, "*stack d"]) -> Float[Array, "*stack d"]:
        return self.centre + self.spread * (2 * uniform - 1)

    def log_base(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack"]:
        inside = (jnp.abs(location - self.centre) <= self.spread).all(-1)
        return jnp.where(inside, -jnp.log(2 * self.spread).sum(), FLOOR)

    def log_interaction(self, state: State) -> Float[Array, ""]:
        kernel = self.repulsion.kernel(state.rho_excess, state.nu_index)
        # C depends on differences alone, and moving the origin to the window's centre would cost digits.
        points = state.components.location / (2 * self.spread)
        return self.repulsion.log_det(kernel, points, state.active) - kernel.log_normaliser


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IndependentLocations:
    """The base is N(centre, spread²), and the interaction is p(K)·K!."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    log_interactions: Float[Array, " k"]

    def draw_base(self, uniform: Float[Array, "*stack d"]) -> Float[Array, "*stack d"]:
        return self.centre + self.spread * Noise.to_normal(uniform)

    def log_base(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack"]:
        return log_normal_density(location, self.centre, self.spread)

    def log_interaction(self, state: State) -> Float[Array, ""]:
        return jnp.asarray(self.log_interactions)[state.n_components]


Locations = RepulsiveLocations | IndependentLocations


def log_normal_density(
    value: Float[Array, "*stack d"],
    mean: Float[Array, "*#stack d"] | float,
    sd: Float[Array, "*#stack d"] | float,
) -> Float[Array, "*stack"]:
    return -(((value - mean) / sd) ** 2 / 2 + jnp.log(sd * math.sqrt(2 * math.pi))).sum(-1)
