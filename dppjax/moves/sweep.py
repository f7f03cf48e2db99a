"""One sweep: the moves that suit a target, in order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.model import linalg
from dppjax.model.locations import RepulsiveLocations
from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.target import Target
from dppjax.model.weights import DirichletWeights, SoftmaxWeights, StickWeights
from dppjax.moves.birth import birth_or_death
from dppjax.moves.components import update_locations, update_shapes
from dppjax.moves.fitted import fitted_split_or_merge
from dppjax.moves.jump import Tally
from dppjax.moves.labels import draw_labels
from dppjax.moves.repulsion import update_repulsion
from dppjax.moves.scales import update_scales
from dppjax.moves.softmax import update_softmax
from dppjax.moves.split import split_or_merge
from dppjax.moves.weights import update_dirichlet, update_sticks

Move = Callable[[Noise, Target, State], tuple[State, Tally]]
JUMPS = {"birth": birth_or_death, "split": split_or_merge, "fitted split": fitted_split_or_merge}


# The fitted split finds clusters, mostly in warm-up, and is seldom accepted once they are found.
FITTED_PERIOD = 8


class Snapshot(NamedTuple):
    """One draw, in standardised coordinates."""

    active: Bool[Array, " slot"]
    location: Float[Array, "slot d"]
    slopes: Float[Array, "slot p d"]
    covariance: Float[Array, "slot d d"]
    logits: Float[Array, "slot q"]
    n_clusters: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    hyperparameters: dict[str, Float[Array, "..."]]


class Report(NamedTuple):
    snapshot: Snapshot
    tally: Tally
    full: Bool[Array, ""]  # the capacity may have held this sweep back


def jump_plan(target: Target) -> dict[str, tuple[int, int]]:
    """By jump: how many times a sweep makes it, and with how many tries."""
    if isinstance(target.weights, StickWeights):
        return {}
    (d, n), p = target.rows.y.shape, len(target.rows.x)
    plain = d == 1 and p == 0 and isinstance(target.weights, DirichletWeights)
    # With many rows the tries come to dominate a sweep, and few of them are accepted.
    split = (3, 16 if plain else 32) if n <= 2048 else (1, 8)
    plan = {} if plain else {"fitted split": (1, 2)}
    return plan | ({"split": split} if d == 1 else {}) | {"birth": (1, 4)}


def sweep(
    noise: Noise,
    target: Target,
    state: State,
    n_warmup: Int[Array, ""] | int,
    turn: Int[Array, ""] | None = None,
) -> tuple[State, Report]:
    """The moves that sum the labels out, then the labels, then the moves that need them.

    Args:
        turn: The number of sweeps so far, if all chains share it. A dear jump can then sit some sweeps out,
            which under `vmap` would save nothing on a count of each chain's own.
    """
    tally: Tally = {}
    full = jnp.asarray(False)
    for name, (times, n_tries) in jump_plan(target).items():
        run = partial(_repeat, noise, target, partial(JUMPS[name], n_tries=n_tries), times)
        if name == "fitted split" and turn is not None:
            idle = {move: jnp.zeros(2, jnp.float32) for move in (name, "fitted merge")}
            due = turn % jnp.where(turn < n_warmup, 2, FITTED_PERIOD) == 0
            run = partial(jax.lax.cond, due, run, lambda state, idle=idle: (state, idle, jnp.asarray(False)))
        state, counted, reached = run(state)
        tally, full = tally | counted, full | reached
    if isinstance(target.weights, SoftmaxWeights):
        state, counted = update_softmax(noise, target, state, n_warmup)
        tally |= counted
    if isinstance(target.locations, RepulsiveLocations):
        state, counted = update_repulsion(noise, target.locations, state, n_warmup)
        tally |= counted

    labels, log_likelihood = draw_labels(noise, target, state)
    counts = target.rows.total(labels)
    snapshot = _snapshot(target, state, counts, log_likelihood)
    if isinstance(target.weights, StickWeights):
        full = (counts[state.lump] > 1) | (counts > 0).all()
    state, counted = update_given_labels(noise, target, state, labels)
    return state._replace(sweeps=state.sweeps + 1), Report(snapshot, tally | counted, full)


def update_given_labels(
    noise: Noise, target: Target, state: State, labels: Float[Array, "slot n"]
) -> tuple[State, Tally]:
    counts = target.rows.total(labels)
    if isinstance(target.weights, DirichletWeights):
        state = update_dirichlet(noise, target.weights, state, counts)
    elif isinstance(target.weights, StickWeights):
        state = update_sticks(noise, target.weights, state, counts)
    state = update_scales(noise, target, state, counts > 0)
    evidence = target.family.evidence(state, target.rows, labels, state.components)
    state, tally = update_locations(noise, target, state, evidence)
    return update_shapes(noise, target, state, evidence), tally


def _repeat(noise: Noise, target: Target, move: Move, times: int, state: State) -> tuple[State, Tally, Array]:
    def once(noise: Noise, state: State) -> tuple[State, tuple[Tally, Array]]:
        after, tally = move(noise, target, state)
        return after, (tally, state.active.all())

    state, (tallies, full) = noise.repeat(times, once, state)
    return state, jax.tree.map(lambda counts: counts.sum(0), tallies), full.any()


def _snapshot(
    target: Target, state: State, counts: Float[Array, " slot"], log_likelihood: Float[Array, ""]
) -> Snapshot:
    hyperparameters = {"variance_scale": state.variance_scale}
    if len(target.rows.x):
        hyperparameters["slope_scale"] = state.slope_scale
    if isinstance(target.weights, StickWeights):
        hyperparameters["mass"] = state.mass
    if isinstance(target.locations, RepulsiveLocations):
        repulsion = target.locations.repulsion
        hyperparameters["rho"] = repulsion.rho(state.rho_excess, state.nu_index)
        hyperparameters["nu"] = repulsion.nu(state.nu_index)
    location, slopes, whitener, logits = state.components
    root = linalg.invert_triangular(whitener)
    covariance = linalg.product(root, linalg.transpose(root))
    n_clusters = (counts > 0).sum(dtype=jnp.int32)
    return Snapshot(
        state.active, location, slopes, covariance, logits, n_clusters, log_likelihood, hyperparameters
    )
