"""How many slots a chain has. Cost grows with the capacity, so it starts small and grows when reached."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dppjax import checks
from dppjax.engine.pilot import rough_count
from dppjax.engine.problem import Problem
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.model.model import Model
from dppjax.model.priors import MAX_CAPACITY
from dppjax.parts.state import State
from dppjax.parts.target import Target

LADDER = (12, 18, 24, 32, 48, 64, 96, 128, 192, MAX_CAPACITY)
PRIOR_TAIL = 1e-3


def first_capacity(model: Model, d: int, cheap: bool, grows: bool = True) -> int:
    """Room for the prior, within reason. A `cheap` run gets spare slots, which save a compilation."""
    if not model._finite:
        return 32
    prior = model.prior_k(d)
    cumulative = np.cumsum(prior)
    least, most = np.searchsorted(cumulative, [PRIOR_TAIL, 1 - PRIOR_TAIL])
    if least >= MAX_CAPACITY:
        raise InputError(
            f"The prior asks for {least} components or more, and the limit is {MAX_CAPACITY}. "
            "Lower rho, or the prior of n_components."
        )
    if grows:  # rows hold K far below a prior that expects many, as a DPP does in many columns
        least = model._count_range[0]
    wanted = max(18 if cheap else 12, least + 1, min(most + 1, 32 if cheap else 12))
    return next(size for size in LADDER if size >= wanted)


def capacity_for_rows(problem: Problem, slots: int) -> int:
    """Room for the components that the rows seem to need. With covariates the responses do not tell."""
    size = problem.size
    if size.p or size.q or problem.model._count_range[1] <= slots:
        return slots
    # In one column components are cheap, so many come and go beside the ones that are needed.
    spare = 3 if size.plain else 1.5
    rows = problem.target.rows
    wanted = spare * rough_count(rows.y.T[(rows.blanks < 0).all(0)], int(slots / spare) // 4 * 4)
    return next(size for size in LADDER if size >= min(max(wanted, slots), MAX_CAPACITY))


def check_capacity(capacity: Any, model: Model) -> int:
    capacity = checks.whole_number(
        "capacity", capacity, minimum=2, maximum=MAX_CAPACITY, hint="Or leave it out."
    )
    if (least := model._count_range[0]) > capacity:
        raise InputError(f"capacity is {capacity}, but the prior needs {least} components; raise it.")
    return capacity


def grow(run: Run, target: Target) -> Run:
    """Add slots to its chains, in a long stride, since each one compiles the sweep again."""
    state = State.from_names(run.state)
    capacity = next(size for size in LADDER if size >= min(1.6 * run.settings.capacity, MAX_CAPACITY))

    def pad(leaf: Any, mode: Any = "edge") -> Any:
        widths = [(0, 0), (0, capacity - leaf.shape[1])] + [(0, 0)] * (leaf.ndim - 2)
        return np.pad(leaf, widths, mode if leaf.size else "constant")

    wider = state._replace(
        components=jax.tree.map(pad, state.components), active=pad(state.active, "constant")
    )
    return replace(
        run, settings=replace(run.settings, capacity=capacity), state=target.weights.widen(wider).by_name()
    )
