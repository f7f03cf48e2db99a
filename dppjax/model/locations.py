"""Priors of the set of locations. Its density is Π_k base(μ_k) times an interaction, with no K!."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.dpp import Repulsion
from dppjax.fusion import stored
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
        return stored(self.repulsion.log_det(kernel, points, state.active) - kernel.log_normaliser)

    def scale_excess(self, state: State, log_factor: Float[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Multiply ρ - M. The second result is the log ratio of its priors, plus the log Jacobian."""
        prior, excess = self.repulsion, stored(state.rho_excess * jnp.exp(log_factor))
        log_ratio = prior.rho_shape * log_factor - prior.rho_rate * (excess - state.rho_excess)
        return state._replace(rho_excess=excess), jnp.where(excess > 0, log_ratio, FLOOR)

    def follow_count(self, state: State, k_before: Int[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Move ρ with K, as its mean given K roughly does. Left behind, it would pull K back."""
        prior = self.repulsion
        floor = jnp.asarray(prior.rho_floors)[state.nu_index]

        def log_mean(k: Int[Array, ""]) -> Float[Array, ""]:
            # Each component brings a factor of about ρ², which adds 2 to the shape of the gamma law.
            return jnp.log(prior.rho_shape + jnp.maximum(2 * (k.astype(floor.dtype) - floor) - 1, 0))

        log_factor = log_mean(state.n_components) - log_mean(k_before)
        return self.scale_excess(state, jnp.where(prior.random_rho, log_factor, 0))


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

    def follow_count(self, state: State, k_before: Int[Array, ""]) -> tuple[State, float]:
        return state, 0.0


Locations = RepulsiveLocations | IndependentLocations


def log_normal_density(
    value: Float[Array, "*stack d"],
    mean: Float[Array, "*#stack d"] | float,
    sd: Float[Array, "*#stack d"] | float,
) -> Float[Array, "*stack"]:
    return -(((value - mean) / sd) ** 2 / 2 + jnp.log(sd * math.sqrt(2 * math.pi))).sum(-1)
