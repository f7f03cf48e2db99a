"""Dispersed starting points of finite density."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.model.locations import IndependentLocations, RepulsiveLocations
from dppjax.model.noise import Noise
from dppjax.model.state import Components, State
from dppjax.model.target import Target
from dppjax.model.weights import StickWeights
from dppjax.moves.sweep import JUMPS

MOST_SEEDS = 8


def start(noise: Noise, target: Target, capacity: int) -> State:
    """A random number of equal components, at rows that lie far apart."""
    rows, family, prior = target.rows, target.family, target.locations
    (d, _), p, q, dtype = rows.y.shape, len(rows.x), len(rows.design), rows.y.dtype
    slots, one = jnp.arange(capacity), jnp.ones((), dtype)
    k = _first_count(noise, target, capacity)
    location, squares = _seeds(noise, target, capacity)
    variance = (squares[k - 1] + jnp.diag(family.scale)) / (
        rows.present.sum() + 2 * family.shape
    ) + rows.rounding
    whitener = jnp.broadcast_to(jnp.diag(jax.lax.rsqrt(variance)), (capacity, d, d))
    components = Components(
        location, jnp.zeros((capacity, p, d), dtype), whitener, jnp.zeros((capacity, q), dtype)
    )
    state = State(
        components=components,
        active=slots < k,
        rho_excess=one,
        nu_index=jnp.zeros((), jnp.int32),
        variance_scale=jnp.where(
            family.scale_prior.random, family.shape * variance, jnp.diag(family.scale) / 2
        ),
        slope_scale=one,
        mass=one,
        lump=jnp.asarray(capacity - 1, jnp.int32),
        log_interaction=0 * one,
        growing={name: jnp.asarray(True) for name in JUMPS},
        # The curvature of the softmax likelihood is at most that of the squared design.
        log_steps={
            "rho": 0 * one,
            "softmax": -jnp.log(1 + (rows.design[0] ** 2 * rows.present).sum() / 4) / 2,
        },
        sweeps=jnp.zeros((), jnp.int32),
    )
    if isinstance(target.weights, StickWeights):
        logits = jnp.where(state.active[:, None], components.logits, -1e4)
        mass = target.weights.mass_prior.shape / target.weights.mass_prior.rate
        return state._replace(components=components._replace(logits=logits), active=slots >= 0, mass=mass)
    if isinstance(prior, IndependentLocations):
        return state._replace(log_interaction=prior.log_interaction(state))

    repulsion = prior.repulsion
    excess = repulsion.rho_shape / repulsion.rho_rate * jnp.exp(noise.normal() / 2)
    state = state._replace(rho_excess=excess, nu_index=noise.index(repulsion.n_nu))
    # The DPP may have no room for k points. It always has room for one.
    masks = slots < jnp.stack([k, (k + 1) // 2, jnp.ones_like(k)])[:, None]
    values = jax.vmap(lambda mask: prior.log_interaction(state._replace(active=mask)))(masks)
    first = jnp.argmax(jnp.isfinite(values))
    return state._replace(active=masks[first], log_interaction=values[first])


def _first_count(noise: Noise, target: Target, capacity: int) -> Int[Array, ""]:
    most = min(MOST_SEEDS, (capacity + 1) // 2)
    if isinstance(target.weights, StickWeights):  # with no splits, clusters are lost more easily than found
        return most + noise.index(most // 2 + 1)
    k = 1 + noise.index(most)
    if isinstance(target.locations, RepulsiveLocations):
        return k
    allowed = jnp.isfinite(jnp.asarray(target.locations.log_interactions)[: capacity + 1])
    return jnp.argmin(jnp.where(allowed, jnp.abs(jnp.arange(capacity + 1) - k), 2 * capacity)).astype(
        jnp.int32
    )


def _seeds(
    noise: Noise, target: Target, capacity: int
) -> tuple[Float[Array, "slot d"], Float[Array, "slot d"]]:
    """Locations by k-means++ seeding, and the sums of squares about the nearest one as each is added."""
    rows, prior = target.rows, target.locations

    def add(noise: Noise, squares: Float[Array, "d n"]) -> tuple[Array, tuple[Array, Array]]:
        location = rows.y[:, noise.choose(rows.present * (squares.sum(0) + 1e-20))]
        location += 0.01 * noise.normal(location.shape)  # ties must not coincide
        if isinstance(prior, RepulsiveLocations):
            inside = jnp.abs(location - prior.centre) < 0.999 * prior.spread
            location = jnp.where(inside, location, prior.draw_base(noise.uniform(location.shape)))
        fresh = (rows.y - location[:, None]) ** 2
        squares = jnp.where(fresh.sum(0) < squares.sum(0), fresh, squares)
        return squares, (location, (squares * rows.present).sum(-1))

    return noise.repeat(capacity, add, jnp.full_like(rows.y, 1e28))[1]
