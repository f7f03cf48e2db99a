"""Dispersed starting points of finite density."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.engine.growth import FIRST_ROWS
from dppjax.moves import memory
from dppjax.moves.sweep import jump_plan
from dppjax.numerics.noise import Noise
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State
from dppjax.parts.target import Target

FEW_SEEDS = 8  # at most
ROWS_PER_SEED = 5  # at least, in a crowded start


def start(noise: Noise, target: Target, capacity: int, crowded: Bool[Array, ""] | bool = False) -> State:
    """Equal components at rows that lie far apart: a few, or so many that they nearly fill the slots.

    Chains merge down more easily than they split up.
    """
    rows = target.rows
    if rows.tiling:
        rows = rows.take(jnp.arange(min(FIRST_ROWS, len(rows.present))))
    few = 1 + noise.index(min(FEW_SEEDS, (capacity + 1) // 2))
    many = jnp.minimum(5 * capacity // 6 - 1, rows.present.sum() // ROWS_PER_SEED).astype(few.dtype)
    active = jnp.arange(capacity) < (target.stated.k if target.stated else jnp.maximum(few, crowded * many))
    logits = jnp.zeros((capacity, len(rows.design)), rows.y.dtype)
    components = Components(_seeds(noise, rows, capacity), logits, target.family.zeros(rows, (capacity,)))
    growing = {name: jnp.asarray(True) for name in jump_plan(target)}
    state = State(components, active, {}, {}, {}, {}, growing, jnp.int32(0), memory.blank(target))
    for part in target.parts:
        state = part.start(noise, rows, state)
    return state


def _seeds(noise: Noise, rows: Rows, capacity: int) -> Float[Array, "slot d"]:
    """Locations by k-means++ seeding."""

    def add(noise: Noise, nearest: Float[Array, " n"]) -> tuple[Array, Array]:
        location = rows.y[:, noise.choose(rows.present * (nearest + 1e-20))]
        location += 0.01 * noise.normal(location.shape)  # ties must not coincide
        return jnp.minimum(nearest, ((rows.y - location[:, None]) ** 2).sum(0)), location

    return noise.repeat(capacity, add, jnp.full_like(rows.present, 1e28))[1]
