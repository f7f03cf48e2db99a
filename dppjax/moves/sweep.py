"""One sweep: the labels, the moves given them, the jumps that suit a target, and each part's own moves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import fitted, split
from dppjax.moves.birth import birth_or_death
from dppjax.moves.clusters import split_or_merge_clusters
from dppjax.moves.gather import gather_or_scatter
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.numerics.noise import Noise
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

T = TypeVar("T")


class Jump(NamedTuple):
    """A finite mixture's moves take and give a state. The others take and give its labels too."""

    move: Callable[..., tuple[Any, ...]]
    times: int  # in a sweep that makes it
    period: int = 1  # in sweeps, of the one dear jump; it is even, and in warm-up 2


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
    rows, finite, plan = target.rows, target.weights.finite, {}
    (d, n), is_regression = rows.y.shape, len(rows.x) + rows.design.size > 1
    plain = d == 1 and not is_regression and not len(rows.levels)
    # Blind shapes seldom suit many columns. They still merge the halves of a cluster that has many rows.
    blind = (
        d <= (2 if n <= 1024 and rows.counts.tier == 1 else 5)
        and not target.family.diagonal
        and len(rows.levels) <= 6
    )

    def add(
        names: tuple[str, str], move: Any, at_pair: Any, n_tries: int, times: int, period: int = 1
    ) -> None:
        of_clusters = partial(split_or_merge_clusters, names=names, jump_at=partial(at_pair, n_tries=n_tries))
        plan[names[0]] = Jump(partial(move, n_tries=n_tries) if finite else of_clusters, times, period)

    if not plain:  # in few columns it finds clusters in warm-up, and the blind split does the rest
        period = 8 if blind and d <= 2 else 2
        add(fitted.NAMES, fitted.fitted_split_or_merge, fitted.jump_at, 2 if d == 1 else 4, 1, period)
    if blind:  # with many rows the tries come to dominate a sweep, and few of them are accepted
        n_tries, times = (8, 1) if n > 2048 else (16, 1) if d > 1 else (16 if plain else 32, 3)
        add(split.NAMES, split.split_or_merge, split.jump_at, n_tries, times)
    if not finite:  # rows begin clusters of their own when the labels are drawn
        return plan
    if not plain and not is_regression:
        return plan | {"birth": Jump(partial(gather_or_scatter, n_steps=12), 1)}
    return plan | {"birth": Jump(partial(birth_or_death, n_tries=4), 1)}


def is_due(target: Target, turn: Any, n_warmup: Any) -> Any:
    """Whether the dear jump runs in this sweep, for traced numbers or the host's."""
    period = max((jump.period for jump in jump_plan(target).values()), default=1)
    return period == 1 or (turn % period == 0) | ((turn < n_warmup) & (turn % 2 == 0))


def sweep(
    noise: Noise,
    target: Target,
    state: State,
    n_warmup: Int[Array, ""] | int,
    due: Bool[Array, ""] | bool = True,
) -> tuple[State, Report]:
    """
    Args:
        due: Whether the dear jump runs. Under `vmap`, sitting out saves work only if all chains do so.
    """
    labels, log_likelihood, target = draw_labels(noise, target, state)
    counts = target.rows.add_up(labels)
    n_components, overflows = target.weights.count(state, counts)
    reported = {name: value for part in target.parts for name, value in part.report(state).items()}
    n_clusters = (counts > 0).sum(dtype=jnp.int32)
    snapshot = Snapshot(state.components, state.active, n_components, n_clusters, log_likelihood, reported)

    jumps = partial(_jumps, noise, target, due)
    if target.weights.finite:
        state, given = update_given_labels(noise, target, state, labels)
        (state,), tally, full = jumps(state)
    else:
        ((state, labels), tally, _), full = jumps(state, labels), overflows
        state, given = update_given_labels(noise, target, state, labels)
    state, counted = update_parts(noise, target, state, n_warmup)
    return state._replace(sweeps=state.sweeps + 1), Report(snapshot, tally | counted | given, full)


def update_parts(
    noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int
) -> tuple[State, Tally]:
    """Each part's moves with the labels summed out. In warm-up their steps follow Robbins and Monro."""
    tally: Tally = {}
    log_densities = target.log_densities(state.components)
    gain = jnp.where(state.sweeps < n_warmup, 2 * (5 + state.sweeps.astype(log_densities.dtype)) ** -0.6, 0)
    for part in reversed(target.parts):  # the weights first, while the densities still hold
        state, counted = part.update(noise, target.rows, state, log_densities, gain)
        tally |= counted
    return state, tally


def _jumps(
    noise: Noise, target: Target, due: Bool[Array, ""] | bool, *moved: Any
) -> tuple[tuple[Any, ...], Tally, Bool[Array, ""]]:
    """Also whether any of them found every slot in use."""
    tally: Tally = {}
    full = jnp.asarray(False)
    for jump in jump_plan(target).values():
        if jump.period > 1:
            moved, (counted, reached) = noise.when(due, partial(_repeat, target, jump), moved)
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
