"""How many slots a chain has. Cost grows with the capacity, so it starts small and grows when reached."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dppjax import checks
from dppjax.engine.problem import Problem
from dppjax.engine.run import Run
from dppjax.engine.search import Search
from dppjax.engine.size import USUAL_ROWS, USUAL_SLOTS, Size
from dppjax.errors import InputError
from dppjax.model.model import SPARE_COMPONENTS, Model, count_range, is_finite
from dppjax.model.priors import MAX_CAPACITY
from dppjax.parts.state import State
from dppjax.parts.target import Target

LADDER = (12, 18, 24, 32, 48, 64, 96, 128, 192, MAX_CAPACITY)
PRIOR_TAIL = 1e-3
STRIDE = 1.6
ROOMY_SLOTS = 32  # of a Dirichlet process or some thousands of rows; and the most that a prior alone gets
LONG_SLOTS = 48  # of a long table, whose K grows with its sample, and whose empty slots cost little
SPARE_FACTOR, SPARE_SLOTS = 1.25, 4  # beyond the components that a search finds, for those that come and go
SOME_CLUSTERS, LEAST_ROWS = 8, 2.5  # and the rows that each has on average


def first_capacity(model: Model, d: int, is_roomy: bool, n_rows: float | None) -> int:
    """Room for the prior, within reason. Spare slots save a compilation.

    Without `n_rows` the capacity cannot grow.
    """
    if not is_finite(model):
        return ROOMY_SLOTS
    if model.n_components:
        return _rung(model.n_components + SPARE_COMPONENTS)
    prior = model.prior_k(d)
    cumulative = np.cumsum(prior)
    least, most = np.searchsorted(cumulative, [PRIOR_TAIL, 1 - PRIOR_TAIL])
    if least >= MAX_CAPACITY:
        raise InputError(
            f"The prior asks for {least} components or more, and the limit is {MAX_CAPACITY}. "
            "Lower rho, or the prior of n_components."
        )
    if n_rows is not None:  # rows hold K far below a prior that expects many, as a DPP does in many columns
        least = count_range(model)[0]
    wanted = max(USUAL_SLOTS if is_roomy else LADDER[0], least + 1)
    if n_rows is None:
        wanted = max(wanted, min(most + 1, ROOMY_SLOTS))
    # But few rows cannot. Where one growth would not do, spare the run its compilations.
    if n_rows is not None and (likely := _most_given_rows(model, prior, n_rows)) > STRIDE * wanted:
        wanted = likely + 1
    return _rung(wanted)


def slots_for_length(size: Size, until: str) -> int:
    """Many rows show more components than the search sees in its few, and to grow is to compile again."""
    if size.tile:  # in short tiles, the first program is that of the subsamples
        return LONG_SLOTS * size.is_long
    return ROOMY_SLOTS * (until == "groups" and size.n > USUAL_ROWS[1])


def _rung(wanted: float) -> int:
    """The first that is large enough, or else the last."""
    return next(size for size in LADDER if size >= min(wanted, MAX_CAPACITY))


def _most_given_rows(model: Model, prior: np.ndarray, n_rows: float) -> int:
    """The upper tail of K given some clusters, under Dirichlet weights (Miller and Harrison, 2018)."""
    delta = getattr(model.weights, "concentration", 1.0)
    clusters = min(SOME_CLUSTERS, math.ceil(n_rows / LEAST_ROWS))
    if not (counts := [k for k in np.flatnonzero(prior > 0).tolist() if k >= clusters]):
        return 0
    log_odds = np.log(prior[counts]) + [
        math.log(math.perm(k, clusters)) + math.lgamma(k * delta) - math.lgamma(k * delta + n_rows)
        for k in counts
    ]
    cumulative = np.exp(log_odds - log_odds.max()).cumsum()
    return counts[np.searchsorted(cumulative, (1 - PRIOR_TAIL) * cumulative[-1])]


def capacity_for_rows(problem: Problem, slots: int) -> int:
    """Room for the components that the rows seem to need."""
    if count_range(problem.model)[1] <= slots or not problem.view.d:
        return slots
    return _rung(max(SPARE_FACTOR * len(Search(problem).best()[0]) + SPARE_SLOTS, slots))


def check_capacity(capacity: Any, model: Model) -> int:
    capacity = checks.whole_number(
        "capacity", capacity, minimum=2, maximum=MAX_CAPACITY, hint="Or leave it out."
    )
    if (least := count_range(model)[0]) > capacity:
        raise InputError(f"capacity is {capacity}, but the prior needs {least} components; raise it.")
    return capacity


def grow(run: Run, target: Target) -> Run:
    """Add slots to its chains, in a long stride, since each one compiles the sweep again."""
    state, capacity = State.from_names(run.state), _rung(STRIDE * run.settings.capacity)

    def pad(leaf: Any, mode: Any = "edge") -> Any:
        widths = [(0, 0), (0, capacity - leaf.shape[1])] + [(0, 0)] * (leaf.ndim - 2)
        return np.pad(leaf, widths, mode if leaf.size else "constant")

    wider = state._replace(
        components=jax.tree.map(pad, state.components), active=pad(state.active, "constant")
    )
    settings = replace(run.settings, capacity=capacity)
    return replace(run, settings=settings, state=target.weights.widen(wider).by_name())
