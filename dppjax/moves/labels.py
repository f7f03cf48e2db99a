"""Draw each unit's component, and then update every part given those labels."""

from typing import Any

from jaxtyping import Array, Float

from dppjax.numerics import tiles
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_sum_exp, masked
from dppjax.parts.observation import Drawn, slots_of
from dppjax.parts.shares import Shares
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target


def draw_labels(noise: Noise, target: Target, state: State) -> tuple[Shares, Float[Array, ""], Target, State]:
    """The labels; the log likelihood of what was seen; the target with the true values; and the state."""
    # The slots in use come first, since the determinant and a long table's passes stop at the last of them.
    state = state.of_slots(tiles.in_use_first(state.active))
    if target.units.tiling:
        return _draw_by_tile(noise, target, state)
    drawn, log_likelihood = _draw(noise, target, state)
    return (
        Shares.of(target.units, drawn.labels),
        log_likelihood,
        target._replace(units=drawn.units),
        drawn.state,
    )


def update_given_labels(noise: Noise, target: Target, state: State, labels: Shares) -> tuple[State, Tally]:
    state = target.weights.update_given(noise, state, labels.counts)
    return target.family.update_given(noise, state, target.units, labels, target.locations)


def _draw(noise: Noise, target: Target, state: State) -> tuple[Drawn, Float[Array, ""]]:
    drawn = target.observation.draw(noise, state, target.units, target.family)
    log_normaliser = log_sum_exp(masked(state.active, target.scores(state)))
    return drawn, target.units.total(drawn.log_mixture - log_normaliser)


def _draw_by_tile(noise: Noise, target: Target, state: State) -> tuple[Shares, Array, Target, State]:
    units, observation, n_slots, words = target.units, target.observation, len(state.active), noise.words()

    def step(noise: Noise, tile: Target, marks: Any, state: State) -> tuple[Any, Any]:
        tile = tile._replace(observation=observation.with_units(marks[0]))
        drawn, log_likelihood = _draw(noise, tile, state._replace(observation=marks[1]))
        table = slots_of(drawn.labels) if units.counts.bound == 1 else tiles.widened(drawn.labels, n_slots)
        counts = tiles.widened(tile.units.add_up(drawn.labels), n_slots)
        true = {"y": drawn.units.y} if observation.most_hidden else {}
        return (counts, log_likelihood), (table, true, drawn.state.observation)

    def of_first(width: int) -> tuple[Any, Any]:
        marks, narrow = (observation.by_unit, state.observation), state.of_slots(slice(width))
        return target.scan(step, marks, narrow._replace(observation={}), noise=words)

    (counts, log_likelihood), (table, true, own) = units.narrowed(state.active, of_first)
    return (
        Shares(table, counts),
        log_likelihood,
        target._replace(units=units._replace(**true)),
        state._replace(observation=own),
    )
