"""One sweep: the jumps that suit a target, each part's own moves, the labels, and the moves given them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves.birth import birth_or_death
from dppjax.moves.fitted import fitted_split_or_merge
from dppjax.moves.gather import gather_or_scatter
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.moves.split import split_or_merge
from dppjax.numerics.noise import Noise
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target


class Jump(NamedTuple):
    move: Callable[[Noise, Target, State], tuple[State, Tally]]
    times: int  # in a sweep that makes it
    period: int = 1  # in sweeps; in warm-up it is at most 2


class Snapshot(NamedTuple):
    """One draw, in standardised coordinates."""

    components: Components
    active: Bool[Array, " slot"]
    n_components: Int[Array, ""]
    n_clusters: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    hyperparameters: dict[str, Float[Array, "..."]]


class Report(NamedTuple):
    snapshot: Snapshot
    tally: Tally
    full: Bool[Array, ""]  # the capacity may have held this sweep back


def jump_plan(target: Target) -> dict[str, Jump]:
    """The jumps of a sweep, in order. They depend on sizes alone."""
    if not target.weights.can_jump:
        return {}
    rows, plan = target.rows, {}
    (d, n), plain = rows.y.shape, len(rows.y) + len(rows.x) == rows.design.size == 1
    if not plain:  # with one response it finds clusters in warm-up, and the blind split does the rest
        n_tries, period = (2, 8) if d == 1 else (4, 2)
        plan["fitted split"] = Jump(partial(fitted_split_or_merge, n_tries=n_tries), 1, period)
    if d == 1:  # with many rows the tries come to dominate a sweep, and few of them are accepted
        times, n_tries = (3, 16 if plain else 32) if n <= 2048 else (1, 8)
        plan["split"] = Jump(partial(split_or_merge, n_tries=n_tries), times)
    if d > 1 and len(rows.x) + rows.design.size == 1:
        return plan | {"birth": Jump(partial(gather_or_scatter, n_steps=12), 1)}
    return plan | {"birth": Jump(partial(birth_or_death, n_tries=4), 1)}


def sweep(
    noise: Noise,
    target: Target,
    state: State,
    n_warmup: Int[Array, ""] | int,
    turn: Int[Array, ""] | None = None,
) -> tuple[State, Report]:
    """
    Args:
        turn: The number of sweeps so far, if all chains share it. A dear jump can then sit some sweeps out,
            which under `vmap` would save nothing on a count of each chain's own.
    """
    tally: Tally = {}
    full = jnp.asarray(False)
    for jump in jump_plan(target).values():
        if jump.period > 1 and turn is not None:
            due = turn % jnp.where(turn < n_warmup, 2, jump.period) == 0
            state, (counted, reached) = noise.when(due, partial(_repeat, target, jump), state)
        else:
            state, (counted, reached) = _repeat(target, jump, noise, state)
        tally, full = tally | counted, full | reached
    state, counted = update_parts(noise, target, state, n_warmup)

    labels, log_likelihood = draw_labels(noise, target, state)
    counts = target.rows.total(labels)
    n_components, overflows = target.weights.count(state, counts)
    reported = {name: value for part in target.parts for name, value in part.report(state).items()}
    n_clusters = (counts > 0).sum(dtype=jnp.int32)
    snapshot = Snapshot(state.components, state.active, n_components, n_clusters, log_likelihood, reported)
    state, given = update_given_labels(noise, target, state, labels)
    return state._replace(sweeps=state.sweeps + 1), Report(
        snapshot, tally | counted | given, full | overflows
    )


def update_parts(
    noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int
) -> tuple[State, Tally]:
    """Each part's moves with the labels summed out. In warm-up their steps follow Robbins and Monro."""
    tally: Tally = {}
    log_densities = target.family.log_densities(target.rows, state.components)
    gain = jnp.where(state.sweeps < n_warmup, 2 * (5 + state.sweeps.astype(log_densities.dtype)) ** -0.6, 0)
    for part in reversed(target.parts):  # the weights first, while the densities still hold
        state, counted = part.update(noise, target.rows, state, log_densities, gain)
        tally |= counted
    return state, tally


def _repeat(target: Target, jump: Jump, noise: Noise, state: State) -> tuple[State, tuple[Tally, Array]]:
    def once(noise: Noise, state: State) -> tuple[State, tuple[Tally, Array]]:
        after, tally = jump.move(noise, target, state)
        return after, (tally, state.active.all())

    state, (tallies, full) = noise.repeat(jump.times, once, state)
    return state, (jax.tree.map(lambda counts: counts.sum(0), tallies), full.any())
