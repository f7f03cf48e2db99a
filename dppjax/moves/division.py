"""A random division of some rows in two, from which a split is fitted. Any law leaves the jump exact."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.moves.memory import recalled
from dppjax.numerics import linalg
from dppjax.numerics.code_paths import loop
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import over_rows
from dppjax.parts.state import State
from dppjax.parts.target import Target

N_TURNS = 5
# A normal column has E|u| = 0.8, and two far halves have 1. Taking most of that off speeds the search.
NORMAL_PULL = 0.6
BALL_CHANCE, SMALLEST_BALL = 0.5, 0.02  # of parting the rows in a ball from the rest; and roughly their share


def divide(noise: Noise, target: Target, state: State, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """1 for the rows on one side."""
    by_planes = _by_planes(noise, target, state, members)
    if target.rows.whole is None or not len(target.rows.y):
        return recalled(noise, state, members, by_planes)
    # A long table's births are too small to take up a group's tails, or a sharp peak within it.
    return jnp.where(noise.uniform() < BALL_CHANCE, _by_a_ball(noise, target, state, members), by_planes)


def _by_a_ball(noise: Noise, target: Target, state: State, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """Most of the rows, about their mean; or a few, about one of them."""
    whitened, is_small = target.family.located.whitened(state, target.rows, members), noise.uniform() < 0.5
    squares = ((whitened - is_small * whitened[:, noise.choose(members), None]) ** 2).sum(0)
    size = noise.uniform()
    reach = jnp.where(is_small, (SMALLEST_BALL**size / 2) ** (2 / len(whitened)), 1 + size)
    return (squares * members.sum() < reach * over_rows(squares, members)).astype(members.dtype)


def _by_planes(noise: Noise, target: Target, state: State, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """With several responses, four ways are equally likely."""
    by_distance = _by_distance(noise, target, members)
    if len(target.rows.y) <= 1:
        return by_distance
    way, whitened = noise.index(4), target.family.located.whitened(state, target.rows, members)
    start = jnp.where(way == 1, over_rows(whitened, by_distance), noise.normal((len(whitened),)))
    by_valley = _across_a_valley(whitened, members.sum(), start)
    return jnp.where(way == 0, by_distance, jnp.where(way == 3, _by_shape(noise, whitened), by_valley))


def _by_shape(noise: Noise, whitened: Float[Array, "d n"]) -> Float[Array, " n"]:
    """Two opposite quarters between two random planes. One plane cannot part groups that share their mean."""
    first, second = linalg.combine(noise.normal((2, len(whitened))), whitened)
    return (first * second > 0).astype(whitened.dtype)


def _by_distance(noise: Noise, target: Target, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """The rows nearer to one random member than to a second, which is likely to be far from it."""
    rows = target.rows
    others = jnp.concatenate([rows.x, 2 * rows.levels])
    values = jnp.concatenate([rows.y, others * noise.uniform((len(others), 1)) ** 4])
    to_first = ((values - values[:, noise.choose(members), None]) ** 2).sum(0)
    to_second = ((values - values[:, noise.choose(members * to_first), None]) ** 2).sum(0)
    return (to_first < to_second).astype(members.dtype)


def _across_a_valley(
    whitened: Float[Array, "d n"], count: Float[Array, ""], direction: Float[Array, " d"]
) -> Float[Array, " n"]:
    """Turn a direction towards one along which the rows lie far from their mean, for their variance.

    Distances follow the widest direction, which is often just size. Groups may part along a thin one.
    """

    def turn(_: Any, direction: Float[Array, " d"]) -> Float[Array, " d"]:
        sides = jnp.where(linalg.combine(direction, whitened) > 0, 1, -1).astype(whitened.dtype)
        return over_rows(whitened, sides) - NORMAL_PULL * count * direction * jax.lax.rsqrt(
            (direction**2).sum() + 1e-20
        )

    direction = loop(N_TURNS, turn, direction)
    return (linalg.combine(direction, whitened) > 0).astype(whitened.dtype)
