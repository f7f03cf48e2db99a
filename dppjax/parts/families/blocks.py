"""A family for each block of columns. Given the component the blocks are independent."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import add, or_
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.family import Differences, Direction, Division, Family, Law, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.rows import Rows
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, State, Tally
from dppjax.parts.units import Units


@pytree
class Independent(Law):
    laws: tuple[Law, ...]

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

    def start(self, noise: Noise, rows: Rows, state: State) -> State:
        return reduce(lambda state, block: block.start(noise, rows, state), self.blocks, state)

    def report(self, state: State) -> dict[str, Array]:
        return _joined(block.report(state) for block in self.blocks)

    def log_densities(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack n"]:
        return reduce(add, (block.log_densities(state, rows, components) for block in self.blocks))

    def log_beside(
        self, own: Family | None, rows: Rows, log_others: Callable[[State], Array], state: State
    ) -> Float[Array, "slot #n"]:
        """`log_others`, and the log densities of the blocks but one."""
        terms = (
            block.log_densities(state, rows, state.components) for block in self.blocks if block is not own
        )
        return reduce(add, terms, log_others(state))

    def zeros(self, rows: Rows, stack: Stack) -> Fields:
        return _joined(block.zeros(rows, stack) for block in self.blocks)

    def draw(self, noise: Noise, state: State, rows: Rows, stack: Stack) -> Fields:
        return _joined(block.draw(noise, state, rows, stack) for block in self.blocks)

    def log_prior(self, state: State, rows: Rows, components: Components) -> Float[Array, "*stack"]:
        return reduce(add, (block.log_prior(state, rows, components) for block in self.blocks))

    def update_given(
        self,
        noise: Noise,
        state: State,
        rows: Rows,
        labels: Shares,
        locations: Locations,
        log_others: Callable[[State], Float[Array, "slot #n"]],
    ) -> tuple[State, Tally]:
        """The numeric block goes last, because it may move the labels on."""
        tally: Tally = {}
        for block in reversed(self.blocks):
            log_beside = partial(self.log_beside, block, rows, log_others)
            state, counted = block.update_given(noise, state, rows, labels, locations, log_beside)
            tally |= counted
        return state, tally

    def to_user(self, components: Components, units: Units, xp: Any) -> Fields:
        return _joined(block.to_user(components, units, xp) for block in self.blocks)

    def fit(self, state: State, rows: Rows, shares: Shares, setting: Setting) -> Law:
        return Independent(tuple(block.fit(state, rows, shares, setting) for block in self.blocks))

    def fit_few(self, state: State, rows: Rows, locations: Locations) -> Law:
        return Independent(tuple(block.fit_few(state, rows, locations) for block in self.blocks))

    def gaps(self, rows: Rows, components: Components) -> Float[Array, "slot slot"]:
        return self.blocks[0].gaps(rows, components)

    def splits_by_moments(self, rows: Rows) -> bool:
        """The locations put the two children in order."""
        return bool(self.numeric) and all(block.splits_by_moments(rows) for block in self.blocks)

    def differences(
        self, state: State, rows: Rows, parent: Components, n_rows: Float[Array, ""]
    ) -> tuple[Differences, Differences]:
        centres, scales = zip(
            *(block.differences(state, rows, parent, n_rows) for block in self.blocks), strict=True
        )
        return centres, scales

    def split(
        self,
        state: State,
        rows: Rows,
        parent: Components,
        division: Division,
        differences: Differences,
        direction: Direction,
    ) -> tuple[Fields, Float[Array, " try"] | float]:
        each = zip(self.blocks, differences, strict=True)
        found = [block.split(state, rows, parent, division, own, direction) for block, own in each]
        fields, log_jacobians = zip(*found, strict=True)
        return _joined(fields), reduce(add, log_jacobians)

    def merge(
        self, state: State, rows: Rows, first: Components, second: Components, division: Division
    ) -> tuple[Fields, Differences, Direction]:
        found = [block.merge(state, rows, first, second, division) for block in self.blocks]
        fields, differences, directions = zip(*found, strict=True)
        return _joined(fields), differences, jnp.concatenate(directions)

    def log_summed_out(
        self, state: State, kept: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        return reduce(add, (block.log_summed_out(state, kept, group) for block in self.blocks))

    def redraw(self, noise: Noise, state: State) -> State:
        return reduce(lambda state, block: block.redraw(noise, state), self.blocks, state)


def _joined(fields: Iterable[Fields]) -> Fields:
    return reduce(or_, fields)
