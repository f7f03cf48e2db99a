"""All that a family of the categorical columns needs, from five short methods of a conjugate prior."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import singledispatch
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.data.column import Level
from dppjax.numerics import linalg
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.family import Differences, Direction, Division, Family, Law, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.rows import Rows
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, State, Tally
from dppjax.parts.units import Units

Counts = Float[Array, "*stack level"]
Values = Float[Array, "*stack parameter"]
MOST_RANDOM_LEVELS = 6  # with more, a split that draws their shares at random is seldom accepted


class Discrete(Family):
    """Its columns are independent given the component. Each parameter may be any real number."""

    name: ClassVar[str]  # of its field in the components

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of a component's parameters."""

    @abstractmethod
    def log_shares(self, values: Values, xp: Any) -> Float[Array, "*stack level"]:
        """The log probability of each level of each column in turn. `xp` is numpy or jax.numpy."""

    @abstractmethod
    def draw_given(self, noise: Noise, counts: Counts) -> Values:
        """From the posterior given how often each level was seen. With no counts that is the prior."""

    @abstractmethod
    def log_posterior(self, values: Values, counts: Counts) -> Float[Array, "*stack"]:
        """The normalised density of those draws."""

    @abstractmethod
    def typical(self, counts: Counts) -> Values:
        """A central value of them."""

    def log_densities(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack n"]:
        return linalg.combine(self.log_shares(self.values(components), jnp), rows.levels)

    def values(self, components: Components) -> Values:
        return components.parameters[self.name]

    def zeros(self, rows: Rows, stack: Stack) -> Fields:
        return {self.name: jnp.zeros((*stack, self.size), float)}

    def draw(self, noise: Noise, state: State, rows: Rows, stack: Stack) -> Fields:
        return self._prior(rows).draw(noise, stack)

    def log_prior(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack"]:
        return self._prior(rows).log_density(components)

    def update_given(
        self,
        noise: Noise,
        state: State,
        rows: Rows,
        labels: Shares,
        locations: Locations,
        log_others: Callable[[State], Float[Array, "slot #n"]],
    ) -> tuple[State, Tally]:
        law = self._posterior(rows, labels, state.components)
        return state.with_components(**law.draw(noise, state.active.shape)), {}

    def to_user(self, components: Components, units: Units, xp: Any) -> Fields:
        return {"category_shares": xp.exp(self.log_shares(self.values(components), xp))}

    def fit(self, state: State, rows: Rows, shares: Shares, setting: Setting) -> Law:
        return self._posterior(rows, shares, setting.near)

    def fit_few(self, state: State, rows: Rows, locations: Locations) -> Law:
        return Posterior(self, linalg.over_columns(rows.present, rows.levels))

    def gaps(self, rows: Rows, components: Components) -> Float[Array, "slot slot"]:
        """From Hellinger's distance."""
        roots = jnp.exp(self.log_shares(self.values(components), jnp) / 2)
        return 2 * ((roots[:, None] - roots[None]) ** 2).sum(-1)

    def splits_by_moments(self, rows: Rows) -> bool:
        return len(rows.levels) <= MOST_RANDOM_LEVELS

    def differences(
        self, state: State, rows: Rows, parent: Components, n_rows: Float[Array, ""]
    ) -> tuple[Differences, Differences]:
        zeros = self.zeros(rows, ())[self.name]
        return zeros, zeros + 1 / math.sqrt(1 + self.size)

    def split(
        self,
        state: State,
        rows: Rows,
        parent: Components,
        division: Division,
        differences: Differences,
        direction: Direction,
    ) -> tuple[Fields, float]:
        return {self.name: self.values(parent) + division.sides * differences}, 0.0

    def merge(
        self, state: State, rows: Rows, first: Components, second: Components, division: Division
    ) -> tuple[Fields, Differences, Direction]:
        differences = self.values(first) - self.values(second)
        return (
            {self.name: self.values(first) - division.shares[1] * differences},
            differences,
            differences[:0],
        )

    def _prior(self, rows: Rows) -> Law:
        return Posterior(self, jnp.zeros(len(rows.levels), float))

    def _posterior(self, rows: Rows, shares: Shares, components: Components) -> Law:
        def counts(_: None, rows: Rows, shares: Float[Array, "set n"], *given: Any) -> Counts:
            return linalg.over_columns(shares, rows.levels)

        return Posterior(self, shares.sum(rows, counts, components))


@pytree
class Posterior(Law):
    family: Discrete
    counts: Counts

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        counts = jnp.broadcast_to(self.counts, (*stack, self.counts.shape[-1]))
        return {self.family.name: self.family.draw_given(noise, counts)}

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        return self.family.log_posterior(self.family.values(components), self.counts)

    def typical(self) -> Fields:
        return {self.family.name: self.family.typical(self.counts)}


@singledispatch
def build_discrete(prior: Any, levels: list[tuple[Level, ...]]) -> Discrete:
    """The family for a prior, given each categorical column's levels. Each kind registers itself."""
    raise NotImplementedError(f"No part is registered for {prior!r}.")
