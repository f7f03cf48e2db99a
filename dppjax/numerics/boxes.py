"""Draws of normal cells that lie within intervals, with weights whose mean is the probability of that.

Each cell is drawn in turn, given those before it and its own interval. The weight is the product of the
intervals' probabilities (Geweke, Hajivassiliou and Keane; Genz, 1992). With one interval it is exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.blanks import Blanks
from dppjax.numerics.cholesky import dot
from dppjax.numerics.hints import stored
from dppjax.numerics.sums import larger, smaller

OPEN = 1e12
"""Stands for an infinite end, in standardised units."""

FAR = 8.0  # standard deviations. An interval beyond is drawn from as if it were here, and weighted for that.
Cells = Float[Array, "most *stack"]


class Box(NamedTuple):
    law: Blanks
    low: Cells  # of the residuals
    high: Cells
    root: Float[Array, "*#stack"] | float = 1.0  # of a factor of the precision

    def draw(self, uniforms: Cells) -> tuple[Cells, Float[Array, "*stack"]]:
        """Residuals, and their log weight."""
        return self._walk(uniforms, is_given=False)

    def log_weight(self, residuals: Cells) -> Float[Array, "*stack"]:
        """That which `draw` would have given with them."""
        return self._walk(residuals, is_given=True)[1]

    def _walk(self, inputs: Cells, is_given: bool) -> tuple[Cells, Float[Array, "*stack"]]:
        """From the last cell to the first."""
        found: list[Array] = []
        log_weight: Array = jnp.zeros((), inputs.dtype)
        for j, line in reversed(list(enumerate(self.law.factor.lines))):
            slope, intercept = self.root * line[0], self.root * (self.law.pulls[j] + dot(line[1:], found))
            low, high = (intercept + slope * end[j] for end in (self.low, self.high))
            given = intercept + slope * inputs[j] if is_given else inputs[j]
            normal, log_factor = stored(_within(*stored((low, high)), given, is_given))
            found.insert(0, (normal - intercept) / slope)
            log_weight += log_factor
        return jnp.stack(found), log_weight


def _within(low: Array, high: Array, given: Array, is_normal: bool) -> tuple[Array, Array]:
    """A standard normal between the ends, from a uniform unless it is given; and its log weight."""
    sign = jnp.where(low > -high, -1, 1).astype(
        low.dtype
    )  # probabilities keep their digits in the lower tail
    low, high = smaller(sign * low, sign * high), larger(sign * low, sign * high)
    shift = smaller(high + FAR, 0.0)
    low, high = low - shift, larger(high, -FAR)
    below, up_to = stored([jax.lax.erfc(-end / math.sqrt(2)) / 2 for end in (low, high)])
    precision = float(jnp.finfo(low.dtype).eps)
    mass = larger(up_to - below, precision * up_to)
    if is_normal:
        normal = sign * given - shift
    else:
        normal = jax.scipy.special.ndtri(smaller(below + given * mass, 1 - precision))
    normal = smaller(larger(normal, low), high)
    return sign * (normal + shift), jnp.log(mass) - shift * (normal + shift / 2)
