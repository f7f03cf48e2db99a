"""Dispersed starting points of finite density."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.moves.sweep import jump_plan
from dppjax.numerics.noise import Noise
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State
from dppjax.parts.target import Target

MOST_SEEDS = 8


def start(noise: Noise, target: Target, capacity: int) -> State:
    """A random number of equal components, at rows that lie far apart."""
    rows = target.rows
    d, p, q = len(rows.y), len(rows.x), len(rows.design)
    n_odds = len(rows.levels) - len(target.categories.sizes)
    active = jnp.arange(capacity) <= noise.index(min(MOST_SEEDS, (capacity + 1) // 2))
    blanks = (jnp.zeros((capacity, *shape), rows.y.dtype) for shape in [(p, d), (d, d), (q,), (n_odds,)])
    growing = {name: jnp.asarray(True) for name in jump_plan(target)}
    state = State(
        Components(_seeds(noise, rows, capacity), *blanks), active, {}, {}, {}, growing, jnp.int32(0)
    )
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
