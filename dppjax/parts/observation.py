"""What a sweep may ask of an observation, which says what was seen of the rows' true numeric values.

It draws the labels and those values together. Every other move then takes the values as data.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dppjax.numerics.binomial import multinomial
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR, masked, total
from dppjax.numerics.trees import pytree
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.roles import Part
from dppjax.parts.state import State
from dppjax.parts.units import Labels, Units


class Drawn(NamedTuple):
    labels: Labels
    log_mixture: Float[Array, " n"]  # log Σ_k exp(score_k) p_k(what was seen)
    units: Units  # with the true values
    state: State


class Observation(Part, ABC):
    @property
    def most_hidden(self) -> int:
        """The cells of a row that it has room for."""
        return 0

    @property
    def work(self) -> float:
        """What it adds to a sweep's cost for each row, in the units of `engine/size.py`."""
        return self.most_hidden**2 / 20

    @property
    def entries(self) -> int:
        """The numbers that it works with for each slot and row, roughly."""
        return 2 * self.most_hidden**2

    @property
    def by_unit(self) -> dict[str, Any]:
        """Its fields that have the rows on their last axis, as all of its state has."""
        return vars(self)

    def with_units(self, by_unit: dict[str, Any]) -> Self:
        return replace(self, **by_unit)  # type: ignore[type-var]

    @abstractmethod
    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        """A step that keeps the joint posterior of the labels, the true values and the state.

        If the rows are only a part of a table, it may change no state but its own.
        """

    def padded(self, n: int, most_hidden: int) -> Self:
        """On the host. Rows that are added hide nothing."""
        return self

    def restore(self, state: State) -> State:
        """On the host, for chains that last ran with another padding."""
        return state


def log_others(state: State, units: Units, family: Blocks) -> Float[Array, "slot #n"]:
    """The terms of a label's log odds that are not the numeric block's."""
    terms = (block.log_densities(state, units, state.components) for block in family.others)
    return sum(terms, units.scores(state.components.logits))


def draw_labels(noise: Noise, state: State, units: Units, log_odds: Float[Array, "slot n"]) -> Drawn:
    labels, log_mixture = multinomial(
        noise, units.present, masked(state.active, log_odds), units.counts.bound
    )
    return Drawn(labels, log_mixture, units, state)


def sound(log_densities: Float[Array, "*stack"]) -> Float[Array, "*stack"]:
    """Rounding can spoil a nearly singular matrix."""
    return jnp.where(jnp.abs(log_densities) < -FLOOR / 1e6, log_densities, FLOOR / 1e6)


def slots_of(labels: Labels) -> Int[Array, " n"]:
    """Of the rows that count 1."""
    numbers = jnp.arange(len(labels), dtype=labels.dtype)[:, None]
    return total(jnp.where(labels == 1, numbers, 0)).clip(max=len(labels) - 1).astype(jnp.int32)


def of_own(values: Float[Array, "*entry slot #n"], slots: Int[Array, "*few n"]) -> Float[Array, "... n"]:
    """Each row's entries under its own slot, or under each of a few."""
    if values.shape[-1] == 1:
        return values[..., slots, 0]
    index = slots.reshape((1,) * (values.ndim - slots.ndim) + slots.shape)
    return jnp.take_along_axis(values, index, -2, mode="promise_in_bounds").reshape(
        values.shape[:-2] + slots.shape
    )


def pad_to(values: Any, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    """Pad or cut the last axes."""
    values = values[(..., *map(slice, shape))]
    widths = [(0, wanted - have) for wanted, have in zip(shape, values.shape[-len(shape) :], strict=True)]
    return np.pad(values, [(0, 0)] * (values.ndim - len(shape)) + widths, constant_values=fill)


@pytree
class Complete(Observation):
    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        log_densities = family.log_densities(state, units, state.components)
        return draw_labels(noise, state, units, units.scores(state.components.logits) + log_densities)
