"""Cells that are known only to lie within intervals: censored ones, ratings and, beside those, blanks.

Their probability has no closed form, so their values persist. A label that was drawn given them alone would
seldom change. So each slot offers the row fresh values with a weight, and the row chooses among those and the
values that it has. docs/sampler.md derives this step.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from dppjax.numerics import linalg
from dppjax.numerics.boxes import Box
from dppjax.numerics.densities import whitened_residuals
from dppjax.numerics.elliptical import log_kernel
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import highest, log_sum_exp, masked, total
from dppjax.numerics.trees import pytree
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.families.tails import draw_weights
from dppjax.parts.observation import (
    Drawn,
    Observation,
    draw_labels,
    log_others,
    of_own,
    pad_to,
    slots_of,
    sound,
)
from dppjax.parts.shares import in_full
from dppjax.parts.state import Components, State
from dppjax.parts.units import Units

WORK_OF_A_COLUMN = 0.4
N_OFFERS = 3  # to a row of a long table, most of whose many slots lie far from it


@pytree
class WithIntervals(Observation):
    """Its state is the `offsets` of the true values from the recorded ones, as are the ends.

    All rows take the columns in one order, so that a slot needs a single factorisation.
    """

    order: Int[Any, " d"]  # of the columns, from that which hides most to those that hide nothing
    below: Float[Any, "hiding n"]  # both ends are 0 for a cell that was seen
    above: Float[Any, "hiding n"]

    @property
    def most_hidden(self) -> int:
        return self.below.shape[-2]

    @property
    def work(self) -> float:
        return WORK_OF_A_COLUMN * self.most_hidden

    @property
    def entries(self) -> int:
        return 6 * self.most_hidden

    @property
    def by_unit(self) -> dict[str, Any]:
        return {"below": self.below, "above": self.above}

    def start(self, generator: Generator, units: Units, state: State) -> State:
        return state.with_own("observation", offsets=np.clip(0, self.below, self.above))

    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        numeric, held, (d, _) = family.located, state.observation["offsets"], units.y.shape
        others, df, filled = log_others(state, units, family), numeric.df(state), self._moved(units, held)
        given = draw_labels(
            noise, state, units, others + numeric.log_densities(state, filled, state.components)
        )
        before, (box, squares, log_height) = slots_of(given.labels), self._box(units, state.components)

        # Given its weight u, a row is normal under every slot.
        weights, log_tails = jnp.ones_like(units.present), 0.0
        if df is not None:
            own = of_own(numeric.squares(filled, state.components), before)
            weights = draw_weights(noise, df, own, d)
            log_tails = (
                log_kernel(own, d, df, jnp)
                - log_kernel(weights * own, d, None, jnp)
                - len(held) * jnp.log(weights) / 2
            )
        log_height += numeric.log_blur(state.components.whitener)
        log_seen = log_height[:, None] + log_kernel(weights[None] * squares, d - len(held), None, jnp)
        log_seen, offering = masked(state.active, sound(log_seen) + others), box
        slots, log_covered = jnp.arange(len(state.active))[:, None], jnp.zeros((), units.y.dtype)
        if units.whole is not None and len(slots) > N_OFFERS:
            slots, log_covered = _likeliest(masked(state.active, sound(log_seen + box.rough_log_weight())))
            offering = box._replace(lines=of_own(box.lines, slots), pulls=of_own(box.pulls, slots))
            log_seen = of_own(log_seen, slots)
        uniforms = noise.uniform(offering.pulls.shape)
        offered, log_offers = offering._replace(root=jnp.sqrt(weights)[None]).draw(uniforms)

        def own_box(slots: Int[Array, " n"]) -> Box:
            return Box(
                of_own(box.lines, slots), of_own(box.pulls, slots), self.below, self.above, jnp.sqrt(weights)
            )

        # The row's own slot keeps its values, unless Metropolis's test prefers the fresh ones.
        log_held, is_own = own_box(before).log_weight(held), slots == before
        keeps = ~noise.accept(total(jnp.where(is_own, log_offers, 0)) - log_held)
        pick, log_mixture = noise.categories(
            log_seen + sound(jnp.where(is_own & keeps, log_held, log_offers))
        )
        takes_part = is_own.any(0)  # no row could come back to a slot that makes it no offer
        after = jnp.where(takes_part, of_own(slots, pick), before).astype(before.dtype)
        offsets = jnp.where((after == before) & (keeps | ~takes_part), held, of_own(offered, pick))
        offsets = own_box(after).gibbs(offsets, noise.uniform(held.shape))
        offsets = jnp.where(jnp.isfinite(offsets), jnp.clip(offsets, self.below, self.above), held)

        # Any other row may have a count, and has its labels already.
        hides = total(self.above - self.below) > 0
        labels = jnp.where(hides, in_full(units, after, len(state.active)), given.labels)
        log_mixture = jnp.where(hides, log_mixture - log_covered + log_tails, given.log_mixture)
        return Drawn(
            labels, log_mixture, self._moved(units, offsets), state.with_own("observation", offsets=offsets)
        )

    def padded(self, n: int, most_hidden: int) -> Self:
        return replace(
            self, below=pad_to(self.below, (most_hidden, n)), above=pad_to(self.above, (most_hidden, n))
        )

    def restore(self, state: State) -> State:
        offsets: Any = pad_to(state.observation["offsets"], self.below.shape)
        return state.with_own("observation", offsets=offsets)

    def _box(
        self, units: Units, components: Components
    ) -> tuple[Box, Float[Array, "slot #n"], Float[Array, " slot"]]:
        """The offsets' law given the other columns; and their squared distance and log det Σ^(-1/2)."""
        size, in_order = len(self.below), components.whitener[..., self.order]
        whitener = linalg.whitener(linalg.product(linalg.transpose(in_order), in_order))
        lines = linalg.transpose(linalg.invert_triangular(whitener))
        loadings = linalg.product(lines, self._places(units))
        normals = whitened_residuals(units.y, units.x, components.location, components.slopes, loadings)
        squares = total(normals[size:] ** 2) if size < len(normals) else jnp.zeros_like(normals[0, :, :1])
        log_height = jnp.log(linalg.diagonal(lines)[:, size:]).sum(-1)
        among_hiding = jnp.moveaxis(lines[:, :size, :size], 0, 2)[..., None]
        return (
            Box(among_hiding, normals[:size], self.below[:, None], self.above[:, None]),
            squares,
            log_height,
        )

    def _moved(self, units: Units, offsets: Float[Array, "hiding n"]) -> Units:
        return units._replace(y=units.y + linalg.combine(self._places(units)[: len(offsets)].T, offsets))

    def _places(self, units: Units) -> Float[Array, "d d"]:
        """The matrix that puts the columns in order."""
        return (self.order[:, None] == jnp.arange(len(units.y))).astype(units.y.dtype)


def _likeliest(log_odds: Float[Array, "slot n"]) -> tuple[Int[Array, "offer n"], Float[Array, " n"]]:
    """The slots that have each row's highest odds, and the log of their share of all its odds."""
    slots = highest(log_odds, N_OFFERS)
    return slots, log_sum_exp(of_own(log_odds, slots)) - log_sum_exp(log_odds)
