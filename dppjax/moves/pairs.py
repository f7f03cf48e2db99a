"""Which component splits, which two merge, and where the results go."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import jump
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import masked
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target


class Pair(NamedTuple):
    """Two slots: the parent's and a free one when splitting, and the children's when merging."""

    names: tuple[str, str]  # of the split and of the merge
    growing: Bool[Array, ""]
    first: Int[Array, ""]
    second: Int[Array, ""]

    @classmethod
    def choose(cls, noise: Noise, target: Target, state: State, names: tuple[str, str]) -> "Pair":
        growing, odds = state.growing[names[0]], _merge_odds(target, state)
        first = noise.choose(jnp.where(growing, jump.shares(target, state), odds.sum(-1)))
        second = jnp.where(growing, jump.free_slot(state.active), noise.choose(odds[first]))
        return cls(names, growing, first, second)

    def log_joints(self, target: Target, state: State) -> Float[Array, "2 n"]:
        """A slot that is not in use has FLOOR."""
        slots = jnp.stack([self.first, self.second])
        return masked(state.active[slots], target.log_joint(state, state.components.take(slots)))

    def others(self, state: State) -> Bool[Array, " slot"]:
        return state.active & ~jump.is_slot(state, self.first) & ~jump.is_slot(state, self.second)

    def settle(
        self,
        noise: Noise,
        target: Target,
        state: State,
        parent: Components,
        children: Components,
        log_ratios: Float[Array, " try"],
        log_correction: jump.Correction = None,
    ) -> tuple[State, Tally]:
        """Finish the jump. `children` has the axes (child, try), and the proposal is of unordered pairs."""
        second = jump.is_slot(state, self.second)
        merged = state._replace(
            components=state.components.put(self.first, parent), active=state.active & ~second
        )
        smaller = select(self.growing, state, merged)

        def enlarge(pick: Int[Array, ""]) -> State:
            components = state.components.put(self.first, children.take((0, pick)))
            components = components.put(self.second, children.take((1, pick)))
            return state._replace(components=components, active=state.active | second)

        def log_choice_ratio(larger: State) -> Float[Array, ""]:
            odds = _merge_odds(target, larger)
            log_merge_choice = jnp.log(2 * odds[self.first, self.second] / odds.sum())
            return log_merge_choice - jump.log_chance(jump.shares(target, smaller), self.first)

        return jump.settle(
            noise, target, state, self.names, smaller, enlarge, log_ratios, log_choice_ratio, log_correction
        )


def _merge_odds(target: Target, state: State) -> Float[Array, "slot slot"]:
    """Symmetric, and high for two components that overlap."""
    odds = (1 + jnp.minimum(target.family.gaps(target.rows, state.components), 1e8) / 4) ** -2
    distinct = ~jnp.eye(len(odds), dtype=bool)
    return jnp.where(state.active[:, None] & state.active[None] & distinct, odds, 0)
