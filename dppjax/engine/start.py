"""Dispersed starting points, made on the host, which spares a compilation."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from dppjax.engine.growth import FIRST_ROWS
from dppjax.moves.sweep import jump_plan
from dppjax.numerics.trees import in_type
from dppjax.parts.state import Components, State
from dppjax.parts.target import Target
from dppjax.parts.units import Units

FEW_SEEDS = 8  # at most
ROWS_PER_SEED = 5  # at least, in a crowded start


def starts(
    target: Target, keys: UInt32[np.ndarray, "start 2"], capacity: int, all_crowded: bool = False
) -> State:
    """One for each key. Every second is crowded, since chains merge down more easily than they split up."""
    states = [_start(target, key, capacity, all_crowded or i % 2 == 1) for i, key in enumerate(keys)]
    state = in_type(jax.tree.map(lambda *leaves: np.stack(leaves), *states), target.dtype)
    return state._replace(observation=in_type(state.observation, target.units.y.dtype))


def _start(target: Target, key: UInt32[np.ndarray, " 2"], capacity: int, is_crowded: bool) -> State:
    """Equal components at units that lie far apart: a few, or so many that they nearly fill the slots."""
    generator, units = np.random.default_rng(key), target.units
    if units.tiling:
        first = min(FIRST_ROWS, int(units.tiling.used))
        units = units._replace(**jax.tree.map(lambda own: own[..., :first], units.by_unit))
    k = 1 + int(generator.integers(min(FEW_SEEDS, (capacity + 1) // 2)))
    if is_crowded:
        k = max(k, min(5 * capacity // 6 - 1, units.present.sum() // ROWS_PER_SEED))
    zeros = {name: np.zeros((capacity, *own)) for name, own in target.family.shapes(units).items()}
    own: Any = (
        Components.of(_seeds(generator, units, capacity), np.zeros((capacity, len(units.design))), **zeros),
        np.arange(capacity) < (target.stated.k if target.stated else k),
        *({}, {}, {}, {}),
        dict.fromkeys(jump_plan(target), True),
        0,
    )
    state = State(*own)
    for part in target.parts:
        state = part.start(generator, units, state)
    return state


def _seeds(generator: np.random.Generator, units: Units, capacity: int) -> Float[np.ndarray, "slot d"]:
    """Locations by k-means++ seeding."""
    nearest, found = np.full(len(units.present), 1e28), generator.normal(0, 0.01, (capacity, len(units.y)))
    for location, uniform in zip(found, generator.random(capacity), strict=True):
        running = (units.present * (nearest + 1e-20)).cumsum()
        location += units.y[:, running.searchsorted(uniform * running[-1], "right")]  # ties must not coincide
        nearest = np.minimum(nearest, ((units.y - location[:, None]) ** 2).sum(0))
    return found
