"""Locations that follow a DPP, whose intensity ρ and shape ν may be random."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from dppjax.dpp import Repulsion, Spectral
from dppjax.numerics import linalg
from dppjax.numerics.densities import log_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR
from dppjax.numerics.trees import pytree, select
from dppjax.parts.roles import Locations, build_locations
from dppjax.parts.state import State, Tally, tally
from dppjax.parts.statistics import SufficientStatistics
from dppjax.parts.units import Units

GOAL = 0.44  # of ρ's acceptance rate
# Components with so few rows move far, so only about two of them move at once.
LOOSE_COUNT, LOOSE_MOVERS = 2.5, 2
SHORT_STEP_CHANCE = 0.1
BATCH_SLOTS = 16
# The log interaction, for each point, of a pattern that the DPP has no room for. No chain enters one, and a
# start that is one loses components until it has room.
NO_ROOM = -1e22


@pytree
class RepulsiveLocations(Locations):
    """The base is uniform on the window centre ± spread, and the interaction is det C / (e^D - 1).

    Its state is `rho_excess`, ρ - M(ν); `nu_index`; ρ's `log_step`; and `log_interaction`, which is slow.
    """

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    repulsion: Repulsion
    # A family whose centres repel too, and its `n_repelled`.
    other: tuple[str, int] | None = field(default=None, metadata={"static": True})

    def draw_base(self, uniform: Float[Any, "*stack d"]) -> Float[Array, "*stack d"]:
        return self.centre + self.spread * (2 * uniform - 1)

    def log_base(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack"]:
        inside = (jnp.abs(location - self.centre) <= self.spread).all(-1)
        return jnp.where(inside, -jnp.log(2 * self.spread).sum(), FLOOR)

    def log_interaction(self, state: State) -> Float[Array, ""]:
        kernel = self.repulsion.kernel(state.locations["rho_excess"], state.locations["nu_index"])
        # C depends on differences alone, and moving the origin to the window's centre would cost digits.
        points = state.components.location / (2 * self.spread)
        if self.other:
            logits = state.components.parameters[self.other[0]][..., : self.other[1]]
            points = jnp.hstack([points, jnp.tanh(logits.reshape(len(points), -1) / 2) / 2])
        return self.repulsion.log_det(kernel, points, state.active) - kernel.log_normaliser

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """The interaction is NaN, which holds every jump back until the locations' first step computes it."""
        prior: Any = self.repulsion
        location: Any = state.components.location
        inside = np.abs(location - self.centre) < 0.999 * self.spread
        location = np.where(inside, location, self.draw_base(generator.random(location.shape)))
        nu_index = generator.integers(prior.n_nu)
        shape = prior.rho_shape + max(2 * (state.n_components - prior.rho_floors[nu_index]) - 1, 0)
        excess = shape / prior.rho_rate * np.exp(generator.normal() / 2)
        return state.with_components(location=location).with_own(
            "locations", rho_excess=excess, nu_index=nu_index, log_step=0.0, log_interaction=np.nan
        )

    def follow(self, before: State, after: State) -> tuple[State, Float[Array, ""]]:
        after, log_rho_ratio = self.follow_count(after, before.n_components)
        after, log_interaction_ratio = self._refreshed(after)
        return after, log_interaction_ratio + log_rho_ratio

    def follow_count(self, state: State, k_before: Int[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Move ρ with K, as its mean given K roughly does. Left behind, it would pull K back."""
        prior = self.repulsion
        floor = jnp.asarray(prior.rho_floors)[state.locations["nu_index"]]

        def log_mean(k: Int[Array, ""]) -> Float[Array, ""]:
            # Each component brings a factor of about ρ², which adds 2 to the shape of the gamma law.
            return jnp.log(prior.rho_shape + jnp.maximum(2 * (k.astype(floor.dtype) - floor) - 1, 0))

        log_factor = log_mean(state.n_components) - log_mean(k_before)
        return self._scale_excess(state, jnp.where(prior.random_rho, log_factor, 0))

    def update(
        self, noise: Noise, units: Units, state: State, log_densities: Array, gain: Array
    ) -> tuple[State, Tally]:
        """A random walk of log(ρ - M), or a uniform proposal of ν that carries ρ along by keeping ρ - M."""
        prior, own = self.repulsion, state.locations
        moves_nu = (prior.n_nu > 1) & (~prior.random_rho | (noise.uniform() < 0.5))
        moves_rho = prior.random_rho & ~moves_nu
        log_factor = jnp.where(moves_rho, jnp.exp(own["log_step"]) * noise.normal(), 0)
        proposed, log_rho_ratio = self._scale_excess(state, log_factor)
        nu_index = jnp.where(moves_nu, noise.index(prior.n_nu), own["nu_index"])
        proposed, log_interaction_ratio = self._refreshed(proposed.with_own("locations", nu_index=nu_index))
        accepted = noise.accept(log_interaction_ratio + log_rho_ratio)

        log_step = own["log_step"] + gain * jnp.where(moves_rho, accepted.astype(gain.dtype) - GOAL, 0)
        state = select(accepted, proposed, state).with_own("locations", log_step=log_step)
        return state, {"rho": tally(accepted, moves_rho), "nu": tally(accepted, moves_nu)}

    def update_given(
        self, noise: Noise, state: State, statistics: SufficientStatistics
    ) -> tuple[State, Tally]:
        """Each location takes a step that is reversible for its posterior under the base prior."""
        old = state.components.location
        mean, root = statistics.location_law(state.components.whitener, self.centre, self.spread)
        # Mostly a fresh draw. A short autoregressive step still moves when a wall or a neighbour is near.
        step = jnp.minimum(noise.uniform((len(old), 1)) / SHORT_STEP_CHANCE, 1) ** 2
        new = mean + jnp.sqrt(1 - step**2) * (old - mean) + step * linalg.apply(root, noise.normal(old.shape))

        def log_correction(location: Float[Array, "slot d"]) -> Float[Array, " slot"]:
            return self.log_base(location) - log_normal(location, self.centre, self.spread)

        empty = statistics.n_rows == 0
        moves = empty | noise.accept(log_correction(new) - log_correction(old))
        location = select(moves, select(empty, self.draw_base(noise.uniform(old.shape)), new), old)
        state, counted = self.settle(noise, state, statistics.n_rows, location=location)
        return state, {"locations": counted}

    def settle(
        self, noise: Noise, state: State, counts: Float[Array, " slot"], **moved: Array
    ) -> tuple[State, Float[Array, " 2"]]:
        """In batches, since many steps at once would fail."""
        loose, n_batches = state.active & (counts < LOOSE_COUNT), max(len(counts) // BATCH_SLOTS, 1)
        moves = state.active & (~loose | (noise.uniform(loose.shape) * loose.sum() < LOOSE_MOVERS))

        def of_batch(noise: Noise, carry: tuple[State, Array]) -> tuple[tuple[State, Array], Array]:
            state, batch = carry
            present = {name: state.components.fields()[name] for name in moved}
            chosen = select(moves & (jnp.arange(len(counts)) % n_batches == batch), moved, present)
            proposed, log_interaction_ratio = self._refreshed(state.with_components(**chosen))
            accepted = noise.accept(log_interaction_ratio) | jnp.isnan(state.locations["log_interaction"])
            return (select(accepted, proposed, state), batch + 1), tally(accepted)

        (state, _), tallies = noise.repeat(n_batches, of_batch, (state, jnp.int32(0)))
        return state, tallies.sum(0)

    def report(self, state: State) -> dict[str, Array]:
        excess, nu_index = state.locations["rho_excess"], state.locations["nu_index"]
        return {"rho": self.repulsion.rho(excess, nu_index), "nu": self.repulsion.nu(nu_index)}

    def _refreshed(self, state: State) -> tuple[State, Float[Array, ""]]:
        """The state with its interaction computed afresh, and the log ratio to the one that it held."""
        value = jnp.maximum(self.log_interaction(state), NO_ROOM * state.n_components.astype(float))
        return state.with_own("locations", log_interaction=value), value - state.locations["log_interaction"]

    def _scale_excess(self, state: State, log_factor: Float[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Multiply ρ - M. The second result is the log ratio of its priors, plus the log Jacobian."""
        prior, before = self.repulsion, state.locations["rho_excess"]
        excess = before * jnp.exp(log_factor)
        log_ratio = prior.rho_shape * log_factor - prior.rho_rate * (excess - before)
        return state.with_own("locations", rho_excess=excess), jnp.where(excess > 0, log_ratio, FLOOR)


@build_locations.register
def _build(prior: Spectral, window: Any, origin: Any, unit: Any, d: int) -> Locations:
    low, high = np.reshape(window or (), (-1, 2)).T
    centre, spread = ((low + high) / 2 - origin) / unit, (high - low) / 2 / unit
    return RepulsiveLocations(centre, spread, prior.build(d))
