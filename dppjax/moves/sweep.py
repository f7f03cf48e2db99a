"""One sweep: the labels, the moves given them, the jumps that suit a target, and each part's own moves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import fitted, pairs, split
from dppjax.moves.birth import birth_or_death
from dppjax.moves.gather import gather_or_scatter
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.numerics.noise import Noise
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

# Of the warm-up, in which chains search for the modes. In the rest they settle by reversible moves alone.
SEARCH_SHARE = 5 / 6
FEW_ROWS = 1024  # with more, the tries of a split would dominate a sweep, and few are accepted


class Jump(NamedTuple):
    """Its move takes and gives a state, and if it is `labelled` the labels too."""

    move: Callable[..., tuple[Any, ...]]
    labelled: bool = False
    times: int = 1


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


def jump_plan(target: Target, searching: fitted.Flag = False) -> dict[str, Jump]:
    """The jumps of each sweep, in order. docs/sampler.md has the figures by which each earns its place."""
    units, plan = target.units, {}
    is_long, has_few = units.is_long, len(units.present) <= FEW_ROWS
    is_one_column = len(units.y) == 1 and not target.family.others
    is_regression = len(units.x) + units.design.size > 1

    if is_regression or is_long or not is_one_column:
        at_pair = partial(fitted.split_or_merge_at, n_tries=1 if is_long else 4, searching=searching)
        plan["fitted split"] = Jump(partial(pairs.given_labels, names=fitted.NAMES, jump_at=at_pair), True)
    if is_one_column:
        n_tries, times = (1, 1) if is_long else (16, 3) if has_few else (8, 1)
        labelled = is_long or not target.weights.finite
        at_pair = partial(split.split_or_merge_at, n_tries=n_tries)
        move: Any = pairs.given_labels if labelled else pairs.without_labels
        plan["split"] = Jump(partial(move, names=split.NAMES, jump_at=at_pair), labelled, times)
    if target.weights.finite:  # or else units begin clusters of their own when the labels are drawn
        gathers = len(units.y) and not is_one_column and not is_regression
        birth = partial(gather_or_scatter, n_steps=12) if gathers else partial(birth_or_death, n_tries=4)
        plan["birth"] = Jump(birth)
    return plan


def sweep(noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int) -> tuple[State, Report]:
    labels, log_likelihood, target, moved = draw_labels(noise, target, state)
    n_components, overflows = target.weights.count(state, labels.counts)
    reported = {name: value for part in target.parts for name, value in part.report(state).items()}
    n_clusters = (labels.counts > 0).sum(dtype=jnp.int32)
    snapshot = Snapshot(state.components, state.active, n_components, n_clusters, log_likelihood, reported)

    if target.stated:
        target = target._replace(stated=target.stated.at(state.sweeps, n_warmup, target.units.n_observations))
    plan = jump_plan(target, searching=state.sweeps < SEARCH_SHARE * n_warmup)
    # The observation's state is as long as the table, and no other move reads it.
    jumps, state = partial(_jumps, noise, target, plan), moved._replace(observation={})
    (state, labels), before, full_before = jumps(True, state, labels)
    state, given = update_given_labels(noise, target, state, labels)
    (state,), after, full_after = jumps(False, state)
    state, counted = update_parts(noise, target, state, n_warmup)
    full = full_before | full_after if target.weights.finite else overflows
    state = state._replace(observation=moved.observation, sweeps=state.sweeps + 1)
    return state, Report(snapshot, before | after | counted | given, full)


def update_parts(
    noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int
) -> tuple[State, Tally]:
    """Each part's moves with the labels summed out. In warm-up their steps follow Robbins and Monro."""
    tally: Tally = {}
    log_densities = target.family.log_densities(state, target.units, state.components)
    gain = jnp.where(state.sweeps < n_warmup, 2 * (5 + state.sweeps.astype(log_densities.dtype)) ** -0.6, 0)
    for part in reversed(target.parts):  # the weights first, while the densities still hold
        state, counted = part.update(noise, target.units, state, log_densities, gain)
        tally |= counted
    return state, tally


def _jumps(
    noise: Noise, target: Target, plan: dict[str, Jump], labelled: bool, *moved: Any
) -> tuple[tuple[Any, ...], Tally, Bool[Array, ""]]:
    """Also whether any of them found every slot in use."""

    def once(jump: Jump, noise: Noise, moved: Any) -> tuple[Any, tuple[Tally, Array]]:
        *after, tally = jump.move(noise, target, *moved)
        return tuple(after), (tally, moved[0].active.all())

    tally: Tally = {}
    full = jnp.asarray(False)
    for jump in plan.values():
        if jump.labelled == labelled:
            moved, (tallies, reached) = noise.repeat(jump.times, partial(once, jump), moved)
            tally, full = tally | jax.tree.map(lambda counts: counts.sum(0), tallies), full | reached.any()
    return moved, tally, full
