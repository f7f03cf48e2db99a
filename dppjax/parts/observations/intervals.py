"""Cells that are known only to lie within intervals: censored ones, ratings and, beside those, blanks.

Their probability has no closed form, so their values persist. A label that was drawn given them alone would
seldom change. So each slot offers the row fresh values with a weight, and the row chooses among those and the
values that it has. docs/sampler.md derives this step.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from dppjax.numerics.boxes import OPEN, Box
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_sum_exp, masked
from dppjax.numerics.trees import pytree
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.families.tails import draw_weights
from dppjax.parts.observation import Drawn, draw_labels, log_others, of_own, pad_to, sound
from dppjax.parts.observations.blanks import WithBlanks
from dppjax.parts.rows import Rows
from dppjax.parts.state import State

WORK_OF_A_CELL = 0.5


@pytree
class WithIntervals(WithBlanks):
    """Its state is the `offsets` of the true values from the recorded ones. The ends are measured from those too.

    If all rows hide the same columns, these are held once, and a slot then needs a single factorisation.
    """

    below: Float[Any, "most n"]
    above: Float[Any, "most n"]

    @property
    def kind(self) -> Any:
        return type(self), self._is_uniform

    @property
    def work(self) -> float:
        return WORK_OF_A_CELL * self.most_hidden + (0 if self._is_uniform else super().work)

    def start(self, noise: Noise, rows: Rows, state: State) -> State:
        return state.with_own("observation", offsets=jnp.zeros_like(self.below))

    def draw(self, noise: Noise, state: State, rows: Rows, family: Blocks) -> Drawn:
        numeric, held = family.located, state.observation["offsets"]
        others, df, filled = log_others(state, rows, family), numeric.df(state), self.moved(rows, held)
        labels = draw_labels(
            noise, state, rows, others + numeric.log_densities(state, filled, state.components)
        ).labels
        before, margins = labels.argmax(0), self.margins(state, rows, family)

        # Given its weight u, a row is normal under every slot. Factors that all slots share are left out.
        weights = jnp.ones_like(rows.present)
        if df is not None:
            weights = draw_weights(
                noise, df, of_own(numeric.squares(filled, state.components), before), len(rows.y)
            )
        log_seen = margins._replace(squares=weights * margins.squares).log_densities(None)
        ends = (margins.recorded + end[:, None] for end in (self.below, self.above))
        box = Box(margins.hidden, *ends, jnp.sqrt(weights))
        offered, log_offers = box.draw(noise.uniform(margins.recorded.shape))
        log_offers = sound(log_offers)

        # The row's own slot keeps its values, unless Metropolis's test prefers the fresh ones.
        own = Box(*jax.tree.map(lambda values: of_own(values, before), box[:3]), box.root)
        log_held = sound(own.log_weight(of_own(margins.recorded, before) + held))
        keeps = ~noise.accept(of_own(log_offers, before) - log_held)
        slots = jnp.arange(len(labels))[:, None]
        log_weights = jnp.where((slots == before) & keeps, log_held, log_offers)
        after, _ = noise.categories(masked(state.active, others + log_seen + log_weights))

        offsets = of_own(offered - margins.recorded, after)
        offsets = jnp.where(((after == before) & keeps) | ~jnp.isfinite(offsets), held, offsets)
        offsets = jnp.where(self.columns >= 0, jnp.clip(offsets, self.below, self.above), 0)
        labels = jnp.where(self.columns[0] >= 0, jnp.where(slots == after, rows.present, 0), labels)
        log_mixture = log_sum_exp(masked(state.active, others + margins.log_densities(df) + log_offers))
        return Drawn(
            labels, log_mixture, self.moved(rows, offsets), state.with_own("observation", offsets=offsets)
        )

    def padded(self, n: int, most_hidden: int) -> Self:
        columns = pad_to(self.columns, (most_hidden, 1 if self._is_uniform else n), -1)
        below, above = pad_to(self.below, (most_hidden, n), -OPEN), pad_to(self.above, (most_hidden, n), OPEN)
        return replace(self, columns=columns, below=below, above=above)

    def restore(self, state: State) -> State:
        offsets: Any = pad_to(state.observation["offsets"], self.below.shape)
        return state.with_own("observation", offsets=offsets)

    @property
    def _is_uniform(self) -> bool:
        return bool(self.columns.shape[-1] == 1)
