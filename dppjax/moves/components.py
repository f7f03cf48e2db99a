"""Update the locations, covariances and slopes given the labels."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.fusion import stored
from dppjax.model import linalg
from dppjax.model.family import Evidence
from dppjax.model.locations import RepulsiveLocations, log_normal_density
from dppjax.model.noise import Noise
from dppjax.model.state import State, select
from dppjax.model.target import Target
from dppjax.moves.jump import Tally, tally

# Components with so few rows move far, so under repulsion only about two of them move at once.
LOOSE_COUNT, LOOSE_MOVERS = 2.5, 2
SHORT_STEP_CHANCE = 0.1


def update_locations(noise: Noise, target: Target, state: State, evidence: Evidence) -> tuple[State, Tally]:
    """μ given Σ, with γ summed out; `update_shapes` must follow.

    Each location takes a step that is reversible for its posterior under the base prior. The steps are then
    accepted together with the ratio of the interactions.
    """
    location, moves = stored(_base_step(noise, target, state, evidence))
    moves &= state.active
    if not isinstance(target.locations, RepulsiveLocations):
        return _moved(state, moves, location), {}
    loose = state.active & (evidence.n_rows < LOOSE_COUNT)
    moves &= ~loose | (noise.uniform(loose.shape) * loose.sum() < LOOSE_MOVERS)
    proposed = _moved(state, moves, location)
    proposed = proposed._replace(log_interaction=target.locations.log_interaction(proposed))
    accepted = noise.accept(proposed.log_interaction - state.log_interaction)
    return select(accepted, proposed, state), {"locations": tally(accepted)}


def update_shapes(noise: Noise, target: Target, state: State, evidence: Evidence) -> State:
    """An exact draw of (Σ, γ) given μ."""
    old = state.components
    law = target.family.covariance_law(state, evidence.n_rows, evidence.scatter_at(old.location))
    whitener = law.draw(noise, state.active.shape)
    slopes = evidence.draw_slopes(noise, old.location, whitener)
    # Rounding can spoil a nearly singular scatter matrix.
    finite = jnp.isfinite(whitener.sum((1, 2)) + slopes.sum((1, 2)))
    return state._replace(components=select(finite, old._replace(whitener=whitener, slopes=slopes), old))


def _moved(state: State, moves: Bool[Array, " slot"], location: Float[Array, "slot d"]) -> State:
    location = select(moves, location, state.components.location)
    return state._replace(components=state.components._replace(location=location))


def _base_step(
    noise: Noise, target: Target, state: State, evidence: Evidence
) -> tuple[Float[Array, "slot d"], Bool[Array, " slot"]]:
    """Proposed locations, and whether each passed its own Metropolis test."""
    prior, old, whitener = target.locations, state.components.location, state.components.whitener
    uniform = noise.uniform(old.shape)

    # The posterior under a normal stand-in for the base.
    precision = evidence.information[:, None, None] * linalg.product(linalg.transpose(whitener), whitener)
    root = linalg.transpose(linalg.whitener(precision + jnp.diag(prior.spread**-2)))
    pull = (prior.centre - evidence.location) / prior.spread**2
    mean = evidence.location + linalg.apply(root, linalg.apply(linalg.transpose(root), pull))
    if not isinstance(prior, RepulsiveLocations):
        location = mean + linalg.apply(root, Noise.to_normal(uniform))
        return location, jnp.isfinite(location).all(-1)

    # Mostly a fresh draw. A short autoregressive step still moves when a wall or a neighbour is in the way.
    step = jnp.minimum(noise.uniform((len(old), 1)) / SHORT_STEP_CHANCE, 1) ** 2
    location = (
        mean + jnp.sqrt(1 - step**2) * (old - mean) + step * linalg.apply(root, Noise.to_normal(uniform))
    )

    def log_correction(value: Float[Array, "slot d"]) -> Float[Array, " slot"]:
        return prior.log_base(value) - log_normal_density(value, prior.centre, prior.spread)

    passed = jnp.log(noise.uniform((len(old),))) < log_correction(location) - log_correction(old)
    empty = evidence.n_rows == 0
    return select(empty, prior.draw_base(uniform), location), passed | empty
