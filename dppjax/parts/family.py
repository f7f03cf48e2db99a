"""What the moves may ask of a family: the law of a block of columns within a component.

A family keeps its parameters among the components' fields, under names that the moves do not know.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from dppjax.numerics.noise import Noise
from dppjax.parts.roles import Locations, Part
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State, Tally
from dppjax.parts.units import Units

Stack = tuple[int, ...]


class Proposer(ABC):
    """A proposal for a family's fields, in each of a stack of components."""

    @abstractmethod
    def draw(self, noise: Noise, stack: Stack) -> Fields:
        """`stack` ends with the law's own axes."""

    @abstractmethod
    def log_density(self, components: Components) -> Float[Array, "*stack"]: ...

    @abstractmethod
    def typical(self) -> Fields: ...


class Setting(NamedTuple):
    """Of a fit to some sets of units, each of which would become a component."""

    near: Components  # the last such fit, or else the sets' mean responses and zeros
    kept: Bool[Array, " slot"]  # the components that stay beside them
    together: Bool[np.ndarray, "set set"]  # which of them would be in the mixture at once


class Family(Part, ABC):
    @abstractmethod
    def log_densities(
        self, state: State, units: Units, components: Components
    ) -> Float[Array, "*stack n"]: ...

    @abstractmethod
    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        """Of one component's parameters, by name."""

    @abstractmethod
    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        """Its parameters, from the prior."""

    @abstractmethod
    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]: ...

    @abstractmethod
    def update_given(
        self, noise: Noise, state: State, units: Units, labels: Shares, locations: Locations
    ) -> tuple[State, Tally]:
        """Its moves given the labels."""

    @abstractmethod
    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        """Its parameters in `Draws`. `xp` is numpy or jax.numpy."""

    # The rest shapes the jumps' proposals. A poor choice makes them slow, and never wrong.

    @abstractmethod
    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        """Roughly the posterior given each set's share of each unit."""

    @abstractmethod
    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        """The same for one component that holds these few units, which may be none."""

    @abstractmethod
    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        """Squared, symmetric, and about 1 for two components that overlap much."""

    def log_summed_out(
        self, state: State, kept: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        """What to add to a group's `log_prior`, given the kept slots, to sum out what `redraw` draws."""
        return 0.0

    def geometry(self, units: Units) -> Float[Array, "feature n"]:
        """Coordinates of the units with a range of about 2, for a family beside the normal one."""
        raise NotImplementedError

    def entries(self, units: Units) -> int:
        """The densities that it computes one by one, for each slot and unit."""
        return 0

    def redraw(self, noise: Noise, state: State) -> State:
        """A Gibbs step for hyperparameters that would hold a fitted split back."""
        return state
