"""What a run leaves behind: its draws, and all that is needed to continue it. All arrays are NumPy's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from dppjax.data import View
from dppjax.diagnostics.traces import Trace, is_constant
from dppjax.diagnostics.verdict import find_problems
from dppjax.model.model import Model, is_finite
from dppjax.numerics.trees import pytree

Aim = Literal["groups", "components"]
"""What a run must settle: the groups and the density, or K, the log likelihood and the hyperparameters."""


@pytree
class Draws:
    """Posterior draws in the data's own units.

    With u = x - `Run.centre`, component k has the weight softmax_k(log_weights + weight_slopes · u). The
    `parameters` are each family's own, by name, and `posterior/laws/` reads them.

    The slots in use come first, in no meaningful order. An unused slot has log weight -inf and finite
    values elsewhere. A Dirichlet process fills every slot, most with negligible weight, and reports its
    number of clusters as `n_components`.
    """

    n_components: Int[np.ndarray, "chain draw"]
    n_clusters: Int[np.ndarray, "chain draw"]
    log_likelihood: Float[np.ndarray, "chain draw"]
    log_weights: Float[np.ndarray, "chain draw slot"]
    weight_slopes: Float[np.ndarray, "chain draw slot weight_covariate"]
    parameters: dict[str, Float[np.ndarray, "chain draw slot ..."]]
    # Those that the model has, of: rho, nu, mass, slope_scale, variance_shape, df; variance_scale (.., d).
    hyperparameters: dict[str, Float[np.ndarray, "chain draw ..."]]

    @property
    def active(self) -> Bool[np.ndarray, "chain draw slot"]:
        return self.log_weights > -np.inf

    @property
    def size_of_one(self) -> int:
        """The numbers in one draw's parameters."""
        return sum(math.prod(own.shape[2:]) for own in self.parameters.values())

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        """Apply a function to every array, say to select chains or draws."""
        return jax.tree.map(function, self)


@dataclass(frozen=True)
class Goal:
    """What the stopping rule aims at, and what it may spend. Sweeps are those of one chain, with warm-up."""

    min_ess: int | None  # None for the default
    cheap_sweeps: int  # within these it also waits for the answers that it does not aim at
    most_sweeps: int
    free_warmup: bool  # whether it may choose these, because the user did not
    free_thin: bool
    found: str = ""  # by its last look, for the progress bar
    then_draws: int = 0  # that `extend` asked for before the rule had ended the run


@dataclass(frozen=True)
class Settings:
    """How a run was asked for, with every default filled in. A goal may yet raise its lengths."""

    n_chains: int
    n_warmup: int  # sweeps
    n_draws: int  # per chain, when the run is complete
    thin: int  # sweeps per draw
    dtype: str
    capacity: int  # the present one
    fixed_capacity: bool
    goal: Goal | None = None
    until: Aim = "components"
    n_growing: int = 0  # the sweeps of warm-up in which a long table's sample grows

    @property
    def n_sweeps(self) -> int:
        return self.n_warmup + self.n_draws * self.thin


@dataclass(frozen=True)
class Run:
    """The chains of one data set under one model, finished or not."""

    view: View
    model: Model  # every default is filled in
    settings: Settings
    centre: Float[np.ndarray, " covariate"]
    chain_keys: UInt32[np.ndarray, "chain 2"]
    sweeps_done: int  # warm-up included
    draws: Draws  # those made so far: none while the run is in warm-up
    acceptance: dict[str, Float[np.ndarray, "chain 2"]]  # by move: accepted and tried, afresh after warm-up
    capacity_reached: bool  # some kept draw was limited by the capacity
    # The chains' last state, by name. Each array has the chain axis first; the engine alone reads them.
    state: dict[str, np.ndarray]
    seconds_per_sweep: float | None = None  # where it last ran, for advice
    subsamples: dict[int, Draws] = field(default_factory=dict)  # by size: those fitted for its groups so far
    # By name, answers that were found from these very draws: each a record of arrays and plain values.
    kept: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def complete(self) -> bool:
        return self.sweeps_done >= self.settings.n_sweeps

    def extended(self, n_draws: int) -> "Run":
        """With more draws to make, after those that it would have made."""
        settings, goal = self.settings, self.settings.goal
        if goal and not self.complete:
            settings = replace(settings, goal=replace(goal, then_draws=goal.then_draws + n_draws))
        elif n_draws:
            settings = replace(settings, n_draws=settings.n_draws + n_draws, goal=None)
        return replace(self, settings=settings)

    @cached_property
    def counts(self) -> dict[str, Trace]:
        """Of components, if that is a parameter, and of clusters."""
        clusters = {"clusters": Trace(self.draws.n_clusters)}
        return (
            {"components": Trace(self.draws.n_components), **clusters} if is_finite(self.model) else clusters
        )

    @cached_property
    def traces(self) -> dict[str, Trace]:
        """The quantities that the verdict checks. None depends on how the components are labelled."""
        traces = {f"n_{name}": trace for name, trace in self.counts.items()}
        traces["log_likelihood"] = Trace(self.draws.log_likelihood)
        for name, values in self.draws.hyperparameters.items():
            for index in np.ndindex(values.shape[2:]):
                if not is_constant(column := values[(..., *index)]):
                    traces[f"{name}{list(index)}" if values[0, 0].size > 1 else name] = Trace(column)
        return traces

    @property
    def problems(self) -> list[str]:
        stated = self.model.n_components
        if stated and (self.draws.n_components != stated).any():
            return [
                f"some draws do not have the {stated} components that were stated; the prior may lack room"
            ]
        return find_problems(self.traces)

    @property
    def acceptance_rates(self) -> dict[str, float]:
        totals = {move: counts.sum(axis=0, dtype=float) for move, counts in self.acceptance.items()}
        return {move: float(accepted / tried) for move, (accepted, tried) in totals.items() if tried > 0}
