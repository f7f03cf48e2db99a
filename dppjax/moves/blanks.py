"""Draw each row's component from the cells that were seen, and then its blank cells given that."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.densities import residuals
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR, total
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components
from dppjax.parts.target import Target


def seen_log_densities(target: Target, components: Components) -> tuple[Float[Array, "slot n"], Blanks]:
    """Also the law of each row's blanks under each component."""
    rows, (location, slopes, whitener, _, log_odds) = target.rows, components
    d, columns = len(rows.y), jnp.maximum(rows.blanks, 0)
    seen = jnp.where(_places(rows).any(0), 0, residuals(rows.y, rows.x, location, slopes))
    precision = linalg.product(linalg.transpose(whitener), whitener)
    pull = linalg.product(precision, seen)
    among_blanks = precision.reshape(len(location), -1)[:, d * columns[:, None] + columns]
    at_blanks = jnp.take_along_axis(pull, columns[None], 1, mode="promise_in_bounds")
    used = rows.blanks[:, None] >= 0
    blanks = Blanks.of(jnp.moveaxis(among_blanks, 0, 2), jnp.moveaxis(at_blanks, 0, 1), used, jnp)

    height = (
        linalg.log_det_triangular(whitener) + target.family.log_blur(whitener) - d * math.log(2 * math.pi) / 2
    )
    log_normal = height[:, None] - total(jnp.moveaxis(seen * pull, 1, 0)) / 2 + blanks.log_integral(jnp)
    # Rounding can spoil a nearly singular precision.
    log_normal = jnp.where(jnp.abs(log_normal) < -FLOOR / 1e6, log_normal, FLOOR / 1e6)
    return log_normal + target.categories.log_densities(rows, log_odds), blanks


def fill(
    noise: Noise, rows: Rows, components: Components, blanks: Blanks, labels: Float[Array, "slot n"]
) -> Rows:
    def own(values: Float[Array, "entry slot n"]) -> Float[Array, "entry n"]:
        return total(jnp.moveaxis(jnp.where(labels > 0, values, 0), 1, 0))

    drawn = jnp.stack(Blanks(list(map(own, blanks.lines))).residuals(noise.normal(rows.blanks.shape)))
    held = own(jnp.moveaxis(residuals(rows.y, rows.x, components.location, components.slopes), 1, 0))
    places = _places(rows)
    filled = rows.y - held + total(jnp.where(places, drawn[:, None], 0))
    return rows._replace(y=jnp.where(places.any(0) & jnp.isfinite(filled), filled, rows.y))


def _places(rows: Rows) -> Array:
    """With the axes (blank, column, row)."""
    return rows.blanks[:, None] == jnp.arange(len(rows.y))[:, None]
