"""Draw each row's component from the cells that were seen, and then its blank cells given that."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.numerics import elliptical, linalg
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.densities import residuals
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import larger, total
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
from dppjax.parts.state import State
from dppjax.parts.units import Units


@pytree
class WithBlanks(Observation):
    """The values are forgotten at the end of each sweep."""

    columns: Int[Any, "most n"]  # each row's blank ones, and then -1

    @property
    def most_hidden(self) -> int:
        return self.columns.shape[-2]

    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        components, df, used = state.components, family.located.df(state), self.columns >= 0
        # The places have the axes (blank, column, row).
        places = self.columns[:, None] == jnp.arange(len(units.y))[:, None]
        recorded = residuals(units.y, units.x, components.location, components.slopes)
        blanks, squares = self._given_seen(components.whitener, jnp.where(places.any(0), 0, recorded))
        size = len(units.y) - used.sum(0, dtype=squares.dtype)
        log_height = family.located.log_height(components.whitener)[:, None] - blanks.factor.log_det(jnp)
        log_seen = sound(log_height + elliptical.log_kernel(squares, size[None], df, jnp))
        drawn = draw_labels(noise, state, units, log_others(state, units, family) + log_seen)

        slots, normals = slots_of(drawn.labels), noise.normal(self.columns.shape)
        if df is not None:
            normals *= jax.lax.rsqrt(draw_weights(noise, df, of_own(squares, slots), size))
        own = jnp.stack(jax.tree.map(lambda values: of_own(values, slots), blanks).residuals(normals))
        filled = (
            units.y - of_own(jnp.moveaxis(recorded, 1, 0), slots) + total(jnp.where(places, own[:, None], 0))
        )
        return drawn._replace(
            units=units._replace(y=jnp.where(places.any(0) & jnp.isfinite(filled), filled, units.y))
        )

    def padded(self, n: int, most_hidden: int) -> Self:
        return replace(self, columns=pad_to(self.columns, (most_hidden, n), -1))

    def _given_seen(
        self, whitener: Float[Array, "slot d d"], seen: Float[Array, "slot d n"]
    ) -> tuple[Blanks, Float[Array, "slot n"]]:
        """The law of the blanks, and the squared distance of the other cells, from their residuals."""
        precision = linalg.product(linalg.transpose(whitener), whitener)
        columns = jnp.maximum(self.columns, 0)
        pull = linalg.product(precision, seen)
        among_blanks = precision.reshape(len(precision), -1)[:, seen.shape[1] * columns[:, None] + columns]
        at_blanks = jnp.take_along_axis(pull, columns[None], 1, mode="promise_in_bounds")
        used = self.columns[:, None] >= 0
        blanks = Blanks.of(jnp.moveaxis(among_blanks, 0, 2), jnp.moveaxis(at_blanks, 0, 1), used, jnp)
        return blanks, larger(total(jnp.moveaxis(seen * pull, 1, 0)) - blanks.explained(), 0.0)
