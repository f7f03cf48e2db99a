"""What the moves and the engine may ask of a part. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.random import Generator

from dppjax.data import View
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import masked, softmax
from dppjax.parts.state import State, Tally
from dppjax.parts.statistics import SufficientStatistics
from dppjax.parts.units import Units

Logits = Float[Array, "slot q"]
Active = Bool[Array, " slot"]
Added = Sequence[Float[Array, "try q"]]  # the logits of further components, for each of a jump's tries


class Hyperprior(NamedTuple):
    """A gamma law on a scale or its inverse. If it is not `random`, the scale stays where it starts."""

    random: Bool[Any, ""]
    shape: Float[Any, ""]
    rate: Float[Any, "..."]


class Part:
    """A pytree of a prior's numbers, with pure methods of one chain."""

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """On the host, in NumPy: fill in its own state, and make the first components suit it."""
        return state

    def update(
        self, noise: Noise, units: Units, state: State, log_densities: Float[Array, "slot n"], gain: Array
    ) -> tuple[State, Tally]:
        """Its moves with the labels summed out. Step sizes adapt by `gain`, which is 0 after warm-up."""
        return state, {}

    def report(self, state: State) -> dict[str, Float[Array, "..."]]:
        """Its hyperparameters, which the fit keeps and the verdict checks."""
        return {}


class Locations(Part, ABC):
    """The density of the set of locations is Π_k base(μ_k) times an interaction, with no K!."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]

    @abstractmethod
    def draw_base(self, uniform: Float[Array, "*stack d"]) -> Float[Array, "*stack d"]: ...

    @abstractmethod
    def log_base(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack"]: ...

    @abstractmethod
    def follow(self, before: State, after: State) -> tuple[State, Float[Array, ""]]:
        """Bring its own state up to date after a jump, and give the log ratio of the interactions.

        What it moves along with K must be moved back by the reverse jump, and adds its terms to the ratio.
        """

    @abstractmethod
    def update_given(
        self, noise: Noise, state: State, statistics: SufficientStatistics
    ) -> tuple[State, Tally]:
        """Move μ given the labels and Σ, with γ summed out."""

    def settle(
        self, noise: Noise, state: State, counts: Float[Array, " slot"], **moved: Array
    ) -> tuple[State, Float[Array, " 2"]]:
        """Accept or reject fields that have each taken a step that is reversible without the interaction."""
        raise NotImplementedError


class Weights(Part, ABC):
    """The weights are softmax(logits · design). Jumps need `log_prior` and `newborn`."""

    finite: ClassVar[bool] = True  # if not, jumps need `of_clusters` instead

    def log_prior(self, state: State, added: Added = ()) -> Float[Array, "*try"]:
        """The joint density of the active and added logits. It is proper, and ignores their order."""
        raise NotImplementedError

    def newborn(self, units: Units, state: State, count: Any) -> tuple[Array, Array]:
        """The mean and standard deviation with which a birth proposes logits, to hold `count` units."""
        raise NotImplementedError

    def of_clusters(
        self, noise: Noise, state: State, counts: Float[Array, " slot"]
    ) -> tuple["Weights", State]:
        """The occupied components as a finite mixture: the prior of its weights, and its state."""
        raise NotImplementedError

    def shares(self, logits: Logits, active: Active) -> Float[Array, " slot"]:
        """Roughly the average weights. They serve only to choose among proposals."""
        return softmax(masked(active, logits[:, 0]))

    def update_given(self, noise: Noise, state: State, counts: Float[Array, " slot"]) -> State:
        """Its moves given how many units each slot holds."""
        return state

    def count(self, state: State, counts: Float[Array, " slot"]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """The K to report, and whether these labels may have been held back by the capacity."""
        return state.n_components, jnp.asarray(False)

    def widen(self, state: State) -> State:
        """On the host, when the last slots of some chains are new and unused."""
        return state


class Design(NamedTuple):
    """The columns that the logits multiply. The default is a single 1."""

    columns: Float[np.ndarray, "#n q"] = np.ones((1, 1))
    to_user: Float[np.ndarray, "q 1+covariate"] = np.ones((1, 1))  # the intercept and slopes of a log weight
    trends: Float[np.ndarray, "term covariate"] | None = None  # in x, if those slopes are of other terms


@singledispatch
def build_locations(prior: Any, window: Any, origin: np.ndarray, unit: np.ndarray, d: int) -> Locations:
    """The part for a prior, in `d` coordinates that begin (y - origin) / unit. Each kind registers itself."""
    raise NotImplementedError(f"No part is registered for {prior!r}.")


@singledispatch
def build_weights(prior: Any, view: View, covariates: np.ndarray, step: np.ndarray) -> tuple[Weights, Design]:
    """The part for a prior, which is stated for `covariates`, in units of `step`."""
    raise NotImplementedError(f"No part is registered for {prior!r}.")
