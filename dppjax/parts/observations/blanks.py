"""Draw each row's component from the cells that were seen, and then its blank cells given that."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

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
from dppjax.parts.observation import Drawn, Observation, draw_labels, log_others, of_own, pad_to, sound
from dppjax.parts.rows import Rows
from dppjax.parts.state import State


class Margins(NamedTuple):
    """Of the cells that were seen, under each slot."""

    squares: Float[Array, "slot n"]  # their squared distance
    log_height: Float[Array, "slot #n"]  # log det of their whitener, and the rounding's term
    size: Float[Array, " #n"]
    hidden: Blanks  # the law of the others
    recorded: Float[Array, "most slot n"]  # the residuals of what the rows hold in those

    def log_densities(self, df: Array | None) -> Float[Array, "slot n"]:
        log_fall = elliptical.log_fall(self.squares, self.size, df, jnp)
        return sound(self.log_height + elliptical.log_peak(self.size, df, jnp) - log_fall)


@pytree
class WithBlanks(Observation):
    """The values are forgotten at the end of each sweep."""

    columns: Int[Any, "most #n"]  # each row's hidden ones, and then -1

    @property
    def most_hidden(self) -> int:
        return self.columns.shape[-2]

    def draw(self, noise: Noise, state: State, rows: Rows, family: Blocks) -> Drawn:
        margins, df = self.margins(state, rows, family), family.located.df(state)
        drawn = draw_labels(noise, state, rows, log_others(state, rows, family) + margins.log_densities(df))
        slots, normals = drawn.labels.argmax(0), noise.normal(self.columns.shape)
        if df is not None:
            normals *= jax.lax.rsqrt(draw_weights(noise, df, of_own(margins.squares, slots), margins.size))
        own = jax.tree.map(lambda values: of_own(values, slots), margins.hidden)
        return drawn._replace(
            rows=self.moved(rows, jnp.stack(own.residuals(normals)) - of_own(margins.recorded, slots))
        )

    def padded(self, n: int, most_hidden: int) -> Self:
        return replace(self, columns=pad_to(self.columns, (most_hidden, n), -1))

    def margins(self, state: State, rows: Rows, family: Blocks) -> Margins:
        components, d, columns = state.components, len(rows.y), jnp.maximum(self.columns, 0)
        recorded = residuals(rows.y, rows.x, components.location, components.slopes)
        seen, used = jnp.where(self._places(d).any(0), 0, recorded), self.columns >= 0
        precision = linalg.product(linalg.transpose(components.whitener), components.whitener)
        pull = linalg.product(precision, seen)

        def at_hidden(values: Float[Array, "slot d n"]) -> Float[Array, "most slot n"]:
            return jnp.moveaxis(jnp.take_along_axis(values, columns[None], 1, mode="promise_in_bounds"), 0, 1)

        among_hidden = precision.reshape(len(precision), -1)[:, d * columns[:, None] + columns]
        hidden = Blanks.of(jnp.moveaxis(among_hidden, 0, 2), at_hidden(pull), used[:, None], jnp)
        squares = larger(total(jnp.moveaxis(seen * pull, 1, 0)) - hidden.explained(), 0.0)
        log_height = family.located.log_height(components.whitener)[:, None] - hidden.factor.log_det(jnp)
        return Margins(squares, log_height, d - used.sum(0, dtype=squares.dtype), hidden, at_hidden(recorded))

    def moved(self, rows: Rows, offsets: Float[Array, "most n"]) -> Rows:
        """With these added to the hidden cells."""
        places = self._places(len(rows.y)) & jnp.isfinite(offsets)[:, None]
        return rows._replace(y=rows.y + total(jnp.where(places, offsets[:, None], 0)))

    def _places(self, d: int) -> Array:
        """With the axes (hidden, column, row)."""
        return self.columns[:, None] == jnp.arange(d)[:, None]
