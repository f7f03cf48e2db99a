"""One sweep: the labels, the moves given them, the jumps that suit a target, and each part's own moves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import fitted, memory, split
from dppjax.moves.birth import birth_or_death
from dppjax.moves.gather import gather_or_scatter
from dppjax.moves.labelled import split_or_merge_labelled
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.numerics.noise import Noise
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

T = TypeVar("T")


class Pace(NamedTuple):
    """The limits within which warm-up chooses a jump's period, in sweeps."""

    moves: tuple[str, str]  # the one that grows and the one that shrinks
    in_warmup: int
    longest: int
    ample: float  # the acceptance at which it is worth running in every sweep


# A fitted split travels further than one by moments, and is often the only way between two modes.
FITTED = Pace(fitted.NAMES, in_warmup=2, longest=4, ample=0.05)
BY_MOMENTS = Pace(split.NAMES, in_warmup=1, longest=8, ample=0.15)
# In many columns only it takes a chain out of a poor mode, once it hits on the right cluster or pair. The
# rest of a sweep costs five times as much there.
EAGER_FITTED = FITTED._replace(in_warmup=1, longest=2)
# In a long table a split passes over a few of the rows, and a birth over all.
LONG_FITTED = FITTED._replace(in_warmup=1)
LONG_BIRTH = Pace(("birth", "death"), in_warmup=2, longest=8, ample=0.5)
# Of the warm-up, in which chains search for the modes. In the rest they settle by reversible moves alone.
SEARCH_SHARE = 5 / 6

Due = Mapping[str, Bool[Array, ""] | bool]
"""Whether each jump runs; one that is left out does. Resting saves work only if all chains rest."""


class Jump(NamedTuple):
    """Its move takes and gives a state, and if it is `labelled` the labels too."""

    move: Callable[..., tuple[Any, ...]]
    times: int  # in a sweep that makes it
    pace: Pace | None = None  # without one, every sweep does
    labelled: bool = False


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
    """The jumps that are worth compiling for a target of this size, in order."""
    rows, finite, plan = target.rows, target.weights.finite, {}
    (d, n), is_regression = rows.y.shape, len(rows.x) + rows.design.size > 1
    plain = d == 1 and not is_regression and not target.family.others
    # Random shapes seldom suit many columns. They still merge the halves of a cluster that has many rows.
    by_moments = d <= (2 if n <= 1024 and rows.counts.bound == 1 else 5) and target.family.splits_by_moments(
        rows
    )

    def add(pace: Pace, move: Any, at_pair: Any, n_tries: int, times: int) -> None:
        labelled, jump_at = bool(rows.tiling) or not finite, partial(at_pair, n_tries=n_tries)
        given = partial(split_or_merge_labelled, names=pace.moves, jump_at=jump_at)
        plan[pace.moves[0]] = Jump(
            given if labelled else partial(move, n_tries=n_tries), times, pace, labelled
        )

    fit_at_pair = partial(fitted.jump_at, searching=searching)
    if rows.tiling:
        add(LONG_FITTED, None, fit_at_pair, 1, 2)
        if target.family.splits_by_moments(rows):
            add(BY_MOMENTS, None, split.jump_at, 1, 1)
    else:
        if not plain:
            fit_any = partial(fitted.fitted_split_or_merge, searching=searching)
            add(
                EAGER_FITTED if memory.is_needed(target) else FITTED,
                fit_any,
                fit_at_pair,
                2 if d == 1 else 4,
                1,
            )
        if by_moments:  # with many rows the tries come to dominate a sweep, and few are accepted
            n_tries, times = (8, 1) if n > 2048 else (16, 1) if d > 1 else (16 if plain else 32, 3)
            add(BY_MOMENTS, split.split_or_merge, split.jump_at, n_tries, times)
    if not finite:  # rows begin clusters of their own when the labels are drawn
        return plan
    gathers = d and not plain and not is_regression
    birth = partial(gather_or_scatter, n_steps=12) if gathers else partial(birth_or_death, n_tries=4)
    return plan | {"birth": Jump(birth, 1, LONG_BIRTH if rows.tiling else None)}


def paces(target: Target) -> dict[str, Pace]:
    return {name: jump.pace for name, jump in jump_plan(target).items() if jump.pace}


def sweep(
    noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int, due: Due | None = None
) -> tuple[State, Report]:
    labels, log_likelihood, target, moved = draw_labels(noise, target, state)
    n_components, overflows = target.weights.count(state, labels.counts)
    reported = {name: value for part in target.parts for name, value in part.report(state).items()}
    n_clusters = (labels.counts > 0).sum(dtype=jnp.int32)
    snapshot = Snapshot(state.components, state.active, n_components, n_clusters, log_likelihood, reported)

    if target.stated:
        target = target._replace(stated=target.stated.at(state.sweeps, n_warmup, target.rows.n_observations))
    plan = jump_plan(target, searching=state.sweeps < SEARCH_SHARE * n_warmup)
    moved = memory.noted(moved, labels.table)
    # The observation's state is as long as the table, and no other move reads it.
    jumps, state = partial(_jumps, noise, target, plan, due or {}), moved._replace(observation={})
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
    log_densities = target.family.log_densities(state, target.rows, state.components)
    gain = jnp.where(state.sweeps < n_warmup, 2 * (5 + state.sweeps.astype(log_densities.dtype)) ** -0.6, 0)
    for part in reversed(target.parts):  # the weights first, while the densities still hold
        state, counted = part.update(noise, target.rows, state, log_densities, gain)
        tally |= counted
    return state, tally


def _jumps(
    noise: Noise, target: Target, plan: dict[str, Jump], due: Due, labelled: bool, *moved: Any
) -> tuple[tuple[Any, ...], Tally, Bool[Array, ""]]:
    """Also whether any of them found every slot in use."""
    tally: Tally = {}
    full = jnp.asarray(False)
    for name, jump in plan.items():
        if jump.labelled != labelled:
            continue
        if jump.pace:
            moved, (counted, reached) = noise.when(due.get(name, True), partial(_repeat, target, jump), moved)
        else:
            moved, (counted, reached) = _repeat(target, jump, noise, moved)
        tally, full = tally | counted, full | reached
    return moved, tally, full


def _repeat(target: Target, jump: Jump, noise: Noise, moved: T) -> tuple[T, tuple[Tally, Array]]:
    def once(noise: Noise, moved: Any) -> tuple[Any, tuple[Tally, Array]]:
        *after, tally = jump.move(noise, target, *moved)
        return tuple(after), (tally, moved[0].active.all())

    moved, (tallies, full) = noise.repeat(jump.times, once, moved)
    return moved, (jax.tree.map(lambda counts: counts.sum(0), tallies), full.any())
