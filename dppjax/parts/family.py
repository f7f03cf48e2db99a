"""What the moves may ask of a family: the law of a block of columns within a component.

A family keeps its parameters among the components' fields, under names that the moves do not know.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from dppjax.numerics.noise import Noise
from dppjax.parts.roles import Locations, Part
from dppjax.parts.rows import Rows
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, State, Tally
from dppjax.parts.units import Units

Stack = tuple[int, ...]
Differences = Any
"""How two children differ: a pytree of vectors, each entry of which may be any real number."""

Direction = Float[Array, "*try d"]
"""From one child's location to the other's: a unit vector whose first entry is positive."""


class Law(ABC):
    """A proposal for a family's fields, in each of a stack of components."""

    @abstractmethod
    def draw(self, noise: Noise, stack: Stack) -> Fields:
        """`stack` ends with the law's own axes."""

    @abstractmethod
    def log_density(self, components: Components) -> Float[Array, "*stack"]: ...

    @abstractmethod
    def typical(self) -> Fields: ...


class Setting(NamedTuple):
    """Of a fit to some sets of rows, each of which would become a component."""

    near: Components  # the last such fit, or else the sets' mean responses and zeros
    kept: Bool[Array, " slot"]  # the components that stay beside them
    together: Bool[np.ndarray, "set set"]  # which of them would be in the mixture at once


class Division(NamedTuple):
    """How two children share their parent's rows."""

    shares: Float[Array, "child *try"]  # on average
    overlap: Float[Array, "*try"]  # the average product of the shares
    share_slopes: Float[Array, "*try p"]  # of the first child's share, on the covariates of the means

    @property
    def sides(self) -> Float[Array, "child try 1"]:
        """Each child's part of a difference, such that their average stays put."""
        return (np.array([[1], [-1]], self.shares.dtype) * self.shares[::-1])[..., None]


class Family(Part, ABC):
    @abstractmethod
    def log_densities(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack n"]: ...

    @abstractmethod
    def zeros(self, rows: Rows, stack: Stack) -> Fields:
        """Its parameters' names and shapes."""

    @abstractmethod
    def draw(self, noise: Noise, state: State, rows: Rows, stack: Stack) -> Fields:
        """Its parameters, from the prior."""

    @abstractmethod
    def log_prior(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack"]: ...

    @abstractmethod
    def update_given(
        self,
        noise: Noise,
        state: State,
        rows: Rows,
        labels: Shares,
        locations: Locations,
        log_others: Callable[[State], Float[Array, "slot #n"]],
    ) -> tuple[State, Tally]:
        """Its moves given the labels. `log_others` gives the other terms of a label's log odds."""

    @abstractmethod
    def to_user(self, components: Components, units: Units, xp: Any) -> Fields:
        """Its fields of `Draws`. `xp` is numpy or jax.numpy."""

    # The rest shapes the jumps' proposals. A poor choice makes them slow, and never wrong.

    @abstractmethod
    def fit(self, state: State, rows: Rows, shares: Shares, setting: Setting) -> Law:
        """Roughly the posterior given each set's share of each row."""

    @abstractmethod
    def fit_few(self, state: State, rows: Rows, locations: Locations) -> Law:
        """The same for one component that holds these few rows, which may be none."""

    @abstractmethod
    def gaps(self, rows: Rows, components: Components) -> Float[Array, "slot slot"]:
        """Squared, symmetric, and about 1 for two components that overlap much."""

    @abstractmethod
    def splits_by_moments(self, rows: Rows) -> bool:
        """Whether differences that are drawn without a look at the rows have a fair chance."""

    @abstractmethod
    def differences(
        self, state: State, rows: Rows, parent: Components, n_rows: Float[Array, ""]
    ) -> tuple[Differences, Differences]:
        """The centres and scales of such a draw."""

    @abstractmethod
    def split(
        self,
        state: State,
        rows: Rows,
        parent: Components,
        division: Division,
        differences: Differences,
        direction: Direction,
    ) -> tuple[Fields, Float[Array, " try"] | float]:
        """A one-to-one map to the children, with the axes (child, try); and its log Jacobian."""

    @abstractmethod
    def merge(
        self, state: State, rows: Rows, first: Components, second: Components, division: Division
    ) -> tuple[Fields, Differences, Direction]:
        """The inverse of `split`. The direction is empty unless the family is that of the locations."""

    def log_summed_out(
        self, state: State, kept: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        """What to add to a group's `log_prior`, given the kept slots, to sum out what `redraw` draws."""
        return 0.0

    def redraw(self, noise: Noise, state: State) -> State:
        """A Gibbs step for hyperparameters that would hold a fitted split back."""
        return state
