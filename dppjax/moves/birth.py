"""Birth and death: add a component drawn from the prior, or remove a light one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import jump
from dppjax.numerics.densities import log_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target


class Single(NamedTuple):
    """One slot: a free one for a birth, or that of the component that may die."""

    growing: Bool[Array, ""]
    slot: Int[Array, ""]

    @classmethod
    def choose(cls, noise: Noise, target: Target, state: State) -> "Single":
        growing, dying = state.growing["birth"], noise.choose(_death_odds(target, state))
        return cls(growing, jnp.where(growing, jump.free_slot(state.active), dying))

    def others(self, state: State) -> Bool[Array, " slot"]:
        return state.active & ~jump.is_slot(state, self.slot)

    def settle(
        self, noise: Noise, target: Target, state: State, tries: Components, log_ratios: Float[Array, " try"]
    ) -> tuple[State, Tally]:
        def enlarge(pick: Int[Array, ""]) -> State:
            components = state.components.put(self.slot, tries.take(pick))
            return state._replace(components=components, active=state.active | jump.is_slot(state, self.slot))

        def log_choice_ratio(larger: State) -> Float[Array, ""]:
            return jump.log_chance(_death_odds(target, larger), self.slot)

        names, smaller = ("birth", "death"), state._replace(active=self.others(state))
        return jump.settle(noise, target, state, names, smaller, enlarge, log_ratios, log_choice_ratio)


def birth_or_death(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, Tally]:
    single = Single.choose(noise, target, state)
    rest = jump.Rest.of(target, state, single.others(state))

    location = target.locations.draw_base(noise.uniform((n_tries, len(target.units.y))))
    parameters = target.family.draw(noise, state, target.units, (n_tries,))
    centre, spread = target.weights.newborn(target.units, state._replace(active=rest.active), 0)
    logits = centre + spread * noise.normal((n_tries, len(centre)))
    tries = Components(location, logits, parameters)
    tries = select(single.growing, tries, tries.put(0, state.components.take(single.slot)))

    # The prior of all but β, 1/|R| included, cancels against their proposal.
    log_gain = jump.log_likelihood_gain(target, state, rest, [], [tries])
    log_gain += jump.log_weights_gain(target, state, rest, [], [tries])
    log_proposal = log_normal(tries.logits, centre, spread)
    return single.settle(noise, target, state, tries, log_gain - log_proposal)


def _death_odds(target: Target, state: State) -> Float[Array, " slot"]:
    return jnp.where(state.active, jump.shares(target, state) ** -2, 0)
