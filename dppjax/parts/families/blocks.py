"""A family for each block of columns. Given the component the blocks are independent."""

from collections.abc import Iterable
from functools import reduce
from operator import add, or_
from typing import Any

from jaxtyping import Array, Bool, Float
from numpy.random import Generator

from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.family import Family, Proposer, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State, Tally
from dppjax.parts.units import Units


@pytree
class Independent(Proposer):
    laws: tuple[Proposer, ...]

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        return _joined(law.draw(noise, stack) for law in self.laws)

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        return reduce(add, (law.log_density(components) for law in self.laws))

    def typical(self) -> Fields:
        return _joined(law.typical() for law in self.laws)


@pytree
class Blocks(Family):
    """The numeric block, if there is one, has the locations. It gives the rows their geometry too."""

    numeric: NormalFamily | None
    others: tuple[Family, ...]

    @property
    def blocks(self) -> tuple[Family, ...]:
        return (self.numeric, *self.others) if self.numeric else self.others

    @property
    def located(self) -> NormalFamily:
        """For code that runs only if there are numeric responses."""
        assert self.numeric
        return self.numeric

    def start(self, generator: Generator, units: Units, state: State) -> State:
        return reduce(lambda state, block: block.start(generator, units, state), self.blocks, state)

    def report(self, state: State) -> dict[str, Array]:
        return _joined(block.report(state) for block in self.blocks)

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        return reduce(add, (block.log_densities(state, units, components) for block in self.blocks))

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return _joined(block.shapes(units) for block in self.blocks)

    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        return _joined(block.draw(noise, state, units, stack) for block in self.blocks)

    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]:
        return reduce(add, (block.log_prior(state, units, components) for block in self.blocks))

    def update_given(
        self, noise: Noise, state: State, units: Units, labels: Shares, locations: Locations
    ) -> tuple[State, Tally]:
        tally: Tally = {}
        for block in self.blocks:
            state, counted = block.update_given(noise, state, units, labels, locations)
            tally |= counted
        return state, tally

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        return _joined(block.to_user(components, scales, xp) for block in self.blocks)

    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        return Independent(tuple(block.fit(state, units, shares, setting) for block in self.blocks))

    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        return Independent(tuple(block.fit_few(state, units, locations) for block in self.blocks))

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        return self.blocks[0].gaps(units, components)

    def log_summed_out(
        self, state: State, kept: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        return reduce(add, (block.log_summed_out(state, kept, group) for block in self.blocks))

    def redraw(self, noise: Noise, state: State) -> State:
        return reduce(lambda state, block: block.redraw(noise, state), self.blocks, state)


def _joined(fields: Iterable[Fields]) -> Fields:
    return reduce(or_, fields)
