"""Partitions that a chain and its teammates held in warm-up, from which a fitted split may start.

In many columns a random division seldom finds a pair of clusters. A remembered one lets a chain make a pair
that a teammate found, and merge one that it holds. No kept draw changes the partitions, so jumps stay exact.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import highest, over_rows
from dppjax.parts.observation import pad_to
from dppjax.parts.rows import Labels
from dppjax.parts.state import State
from dppjax.parts.target import Target

LEAST_COLUMNS = 7  # in fewer, random divisions soon find every pair
N_PARTITIONS, N_NEW = 12, 4  # that a chain holds, and the most that it gains at once
RECALL_CHANCE = 0.5


def is_needed(target: Target) -> bool:
    """A long table keeps nothing of that size."""
    return len(target.rows.y) >= LEAST_COLUMNS and not target.rows.tiling


def blank(target: Target) -> dict[str, np.ndarray]:
    """The `latest` labels, which only the host reads, and the `partitions`, which only the host writes."""
    n = len(target.rows.present)
    shapes = {"latest": (n,), "partitions": (N_PARTITIONS, n)} if is_needed(target) else {}
    return {name: np.zeros(shape, np.int16) for name, shape in shapes.items()}


def restored(target: Target, state: State) -> dict[str, np.ndarray]:
    """On the host, for chains that last ran with another padding, or with no memory."""
    return {
        name: pad_to(state.memory.get(name, np.stack([none] * len(state.active))), none.shape)
        for name, none in blank(target).items()
    }


def noted(state: State, labels: Labels) -> State:
    return state.with_own("memory", latest=highest(labels, 1)[0].astype(np.int16)) if state.memory else state


def recalled(
    noise: Noise, state: State, members: Float[Array, " n"], otherwise: Float[Array, " n"]
) -> Float[Array, " n"]:
    """At times, the rows that share a random member's cluster in some partition that divides the members."""
    if not state.memory:
        return otherwise
    partitions = state.memory["partitions"]
    together = (partitions == partitions[:, noise.choose(members), None]).astype(members.dtype)
    inside = over_rows(together, members)
    odds = inside * (members.sum() - inside)
    recalls = (noise.uniform() < RECALL_CHANCE) & (odds.max() > 0)
    return jnp.where(recalls, together[noise.choose(odds)], otherwise)


def passed_on(
    latest: Int[np.ndarray, "chain n"],
    partitions: Int[np.ndarray, "chain partition n"],
    teams: Int[np.ndarray, " chain"],
    generator: np.random.Generator,
) -> Int[np.ndarray, "chain partition n"]:
    """On the host: each chain gains its latest labels and a few teammates', and forgets some at random."""
    found = np.zeros_like(partitions)
    for chain, old in enumerate(partitions):
        teammates = np.flatnonzero(teams == teams[chain])
        new = latest[np.roll(teammates, -np.searchsorted(teammates, chain))[:N_NEW]]
        kept = np.vstack([new, generator.permutation(old[old.any(axis=1)])])[: len(old)]
        found[chain, : len(kept)] = kept
    return found
