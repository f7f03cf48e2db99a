"""Birth and death of a small cluster, whose units are gathered one by one with its parameters summed out.

A draw from the prior seldom lands on a unit in several dimensions, and a component that has fitted itself to
a few units seldom lets them go. So a birth here builds a path of units, each drawn by how much better those
before it predict it than the mixture does. Every beginning of the path is a try, the empty one included.
In tiles the path keeps to a sample of units that the other components fit badly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.moves import jump
from dppjax.moves.birth import Single
from dppjax.numerics.densities import log_factorial, log_normal, sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.student import Student
from dppjax.numerics.sums import bounded_exp, larger, log_sum_exp
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

# One outlier would otherwise begin nearly every path.
FIRST_ROW_POWER = 0.5


class Path(NamedTuple):
    """The last two have an entry for each beginning of the path, from the empty one."""

    units: Int[Array, " step"]
    log_chances: Float[Array, " 1+step"]  # of drawing those units in that order
    log_ranks: Float[Array, " 1+step"]  # roughly the ratio of a birth with those units


def gather_or_scatter(noise: Noise, target: Target, state: State, n_steps: int) -> tuple[State, Tally]:
    single = Single.choose(noise, target, state)
    rest, present = jump.Rest.of(target, state, single.others(state)), state.components.take(single.slot)

    def held_now(noise: Noise, tile: Target, log_rest: Array, given: tuple[State, Components]) -> tuple:
        members = tile.units.some_of(noise, tile.units.present, sigmoid(tile.log_joint(*given) - log_rest))
        members = jnp.where(single.growing, 0, members)
        return tile.units.add_up(members), members

    # A death first draws which units the component holds. They begin the path, in a random order.
    all_members, members = target.scan(held_now, rest.log_density, (state, present), noise=noise)
    if target.units.tiling:
        index = target.units.lowest(rest.log_density)
        target = target._replace(units=target.units.take(index))
        members, log_density = (own[index].astype(float) for own in (members, rest.log_density))
        rest = rest._replace(log_density=log_density, members=target.units.present)
    units = target.units
    n_members = units.add_up(members).astype(jnp.int32)
    path = _walk(noise, target, state, rest, members, n_steps)
    size = noise.choose_try(path.log_ranks, single.growing, jnp.minimum(n_members, n_steps))[0]
    count = size.astype(members.dtype)

    held = target._replace(units=units.take(path.units, jnp.arange(n_steps) < size))
    logit_law = target.weights.newborn(units, state._replace(active=rest.active), count)
    born, log_proposal = _propose(noise, held, state, present, logit_law)
    log_gain = held.units.total(held.log_joint(state, born) - rest.log_density[path.units])
    log_gain -= units.total(jnp.logaddexp(0, units.scores(born.logits) - rest.log_weight))
    log_gain += jump.log_weights_gain(target, state, rest, [], [born.take(None)])
    log_prior = target.log_component_prior(state, born)
    log_order = -log_factorial(count)
    log_path = path.log_chances[size] + _log_pick(path, size)
    log_ratio = log_gain + log_prior + log_order - log_path - log_proposal
    is_out_of_reach = all_members > jnp.minimum(n_members, n_steps)  # of any birth
    log_ratio = jnp.where(is_out_of_reach, jnp.nan, log_ratio)
    return single.settle(noise, target, state, born.take(None), log_ratio)


def _walk(
    noise: Noise, target: Target, state: State, rest: jump.Rest, members: Float[Array, " n"], n_steps: int
) -> Path:
    units = target.units
    log_scale = rest.log_density - rest.log_weight + jnp.log(units.n_observations)

    def step(noise: Noise, carry: tuple[Student, Array, Array]) -> tuple[tuple[Student, Array, Array], tuple]:
        student, odds, free = carry  # the odds are those of all a unit's free observations together
        owed = larger(members - (units.present - free), 0.0)
        unit = noise.choose(jnp.where(units.add_up(owed) > 0, owed, odds))
        chosen, whole = odds[unit] / jnp.maximum(free[unit], 1), units.add_up(odds)
        student = student.given(unit)
        free = jnp.where(jnp.arange(len(free)) == unit, larger(free - 1, 0.0), free)
        return (student, free * bounded_exp(student.log_densities() - log_scale), free), (unit, chosen, whole)

    log_first = target.locations.log_base(units.y.T) - log_scale
    odds = units.present * bounded_exp(FIRST_ROW_POWER * log_first)
    student = target.family.located.predictor(state, units)
    path, chosen, whole = noise.repeat(n_steps, step, (student, odds, units.present))[1]
    chosen, whole = jnp.log(chosen), jnp.log(whole)
    log_chances = jnp.where(whole > -jnp.inf, chosen - whole, 0)  # if the units run out, the rank is 0
    whole = whole.at[0].add(jnp.log(bounded_exp(log_first[path[0]])) - chosen[0])
    return Path(path, *(jnp.cumsum(jnp.pad(terms, (1, 0))) for terms in (log_chances, whole)))


def _log_pick(path: Path, size: Int[Array, ""]) -> Float[Array, ""]:
    return path.log_ranks[size] - log_sum_exp(path.log_ranks)


def _propose(
    noise: Noise, held: Target, state: State, present: Components, logit_law: tuple[Array, Array]
) -> tuple[Components, Float[Array, ""]]:
    """The newborn, which for a death is the `present` one, and the log density of proposing it."""
    law, (centre, spread) = held.family.fit_few(state, held.units, held.locations), logit_law
    born = Components.of(**law.draw(noise, ()), logits=centre + spread * noise.normal(centre.shape))
    born = select(state.growing["birth"], born, present)
    return born, law.log_density(born) + log_normal(born.logits, centre, spread)
