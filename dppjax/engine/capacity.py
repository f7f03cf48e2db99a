"""How many slots a chain has. Cost grows with the capacity, so it starts small and grows when reached."""

from typing import Any

import jax
import numpy as np

from dppjax.errors import InputError
from dppjax.model import checks
from dppjax.model.counts import MAX_CAPACITY
from dppjax.model.model import Model
from dppjax.model.priors import DirichletProcess, Uniform
from dppjax.model.state import State

LADDER = (12, 16, 20, 24, 32, 48, 64, 96, 128, 192, MAX_CAPACITY)
PRIOR_TAIL = 1e-3


def first_capacity(model: Model, d: int, cheap: bool) -> int:
    """Room for the prior, within reason. A `cheap` run gets spare slots, which save a compilation."""
    if isinstance(model.weights, DirichletProcess):
        return 32
    prior = model.prior_k(d)
    cumulative = np.cumsum(prior)
    least, most = np.searchsorted(cumulative, [PRIOR_TAIL, 1 - PRIOR_TAIL])
    if least >= MAX_CAPACITY:
        raise InputError(
            f"The prior asks for {least} components or more, and the limit is {MAX_CAPACITY}. "
            "Lower rho, or the prior of n_components."
        )
    wanted = max(16 if cheap else 12, least + 1, min(most + 1, 32 if cheap else 12))
    return next(size for size in LADDER if size >= wanted)


def check_capacity(capacity: Any, model: Model) -> int:
    capacity = checks.whole_number("capacity", capacity, minimum=2)
    if capacity > MAX_CAPACITY:
        raise InputError(
            f"capacity is {capacity}, and the limit is {MAX_CAPACITY}; lower it or leave it out."
        )
    prior = getattr(model.locations, "n_components", None)
    if isinstance(prior, Uniform) and prior.low > capacity:
        raise InputError(f"capacity is {capacity}, but the prior needs {prior.low} components; raise it.")
    return capacity


def can_bind(model: Model, capacity: int) -> bool:
    """Whether the prior allows more components than this."""
    prior = getattr(model.locations, "n_components", None)
    return not isinstance(prior, Uniform) or prior.high > capacity


def next_capacity(capacity: int) -> int:
    """A long stride, since each one compiles the sweep again."""
    return next(size for size in LADDER if size >= min(1.5 * capacity, MAX_CAPACITY))


def grow(state: State, capacity: int, all_in_use: bool) -> State:
    """Add slots to states with the axes (data set, chain). They are unused, or else of no weight."""

    def pad(leaf: Any, **options: Any) -> Any:
        widths = [(0, 0), (0, 0), (0, capacity - leaf.shape[2])] + [(0, 0)] * (leaf.ndim - 3)
        return np.pad(leaf, widths, **options) if leaf.size else np.pad(leaf, widths)

    components = jax.tree.map(lambda leaf: pad(leaf, mode="edge"), state.components)
    if not all_in_use:
        return state._replace(components=components, active=pad(state.active))
    components = components._replace(logits=pad(state.components.logits, constant_values=-1e4))
    return state._replace(
        components=components,
        active=pad(state.active, constant_values=True),
        lump=0 * state.lump + capacity - 1,
    )
