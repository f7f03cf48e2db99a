"""Draws of normal cells that lie within intervals, with weights whose mean is the probability of that.

Each cell is drawn in turn, given those before it and its own interval. The weight is the product of the
intervals' probabilities (Geweke, Hajivassiliou and Keane; Genz, 1992). With one interval it is exact.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.cholesky import dot
from dppjax.numerics.code_paths import loop
from dppjax.numerics.hints import stored
from dppjax.numerics.linalg import line
from dppjax.numerics.sums import larger, smaller, total

OPEN = 1e12
"""Stands for an infinite end, in standardised units."""

FAR = 8.0  # standard deviations. An interval beyond is drawn from as if it were here, and weighted for that.
Cells = Float[Array, "most *stack"]


class Box(NamedTuple):
    """Cells v with the standard normals pulls + Lᵀv. One whose ends meet is weighted by its density."""

    lines: Float[Array, "most most *#stack"]  # Lᵀ, which is upper triangular
    pulls: Cells
    low: Float[Array, "most *#stack"]
    high: Float[Array, "most *#stack"]
    root: Float[Array, "*#stack"] | float = 1.0  # of a factor of the precision

    def draw(self, uniforms: Float[Array, "most *#stack"]) -> tuple[Cells, Float[Array, "*stack"]]:
        """Values, from the last cell to the first; and their log weight."""
        shape = jnp.broadcast_shapes(uniforms.shape[1:], self.pulls.shape[1:])

        def step(turn: Any, carry: tuple[Cells, Array]) -> tuple[Cells, Array]:
            (found, log_weight), j = carry, len(uniforms) - 1 - turn
            own = _at(self.lines, j)
            slope = self.root * _at(own, j)
            intercept = stored(self.root * (_at(self.pulls, j) + dot(own, list(found))))
            normal, log_factor = _within(
                slope, intercept, _at(self.low, j), _at(self.high, j), _at(uniforms, j)
            )
            value = stored(jnp.broadcast_to((normal - intercept) / slope, shape))
            return _put(found, value, j), stored(log_weight + log_factor)

        return loop(
            len(uniforms),
            step,
            (jnp.zeros((len(uniforms), *shape), uniforms.dtype), jnp.zeros(shape, uniforms.dtype)),
        )

    def log_weight(self, values: Cells) -> Float[Array, "*stack"]:
        """That which `draw` would have given with them."""
        root, diagonal = self._root(), jnp.moveaxis(jnp.diagonal(self.lines), -1, 0)
        slopes, normals = root * diagonal, stored(root * self.normals(values))
        return total(_within(slopes, normals - slopes * values, self.low, self.high, normal=normals)[1])

    def rough_log_weight(self) -> Float[Array, "*stack"]:
        """With no draw: each cell is taken at its likeliest value, as if the others were at 0."""
        slopes = jnp.moveaxis(jnp.diagonal(self.lines), -1, 0)
        nearest = smaller(larger(self.pulls + slopes * self.low, 0.0), self.pulls + slopes * self.high)
        log_heights = jnp.where(self.low == self.high, jnp.log(slopes / math.sqrt(2 * math.pi)), 0)
        return total(log_heights - nearest**2 / 2)

    def normals(self, values: Cells) -> Cells:
        """With no factor of the precision."""
        return self.pulls + dot(jnp.moveaxis(self.lines, 1, 0), list(values[:, None]))

    def gibbs(self, values: Cells, uniforms: Cells) -> Cells:
        """Each cell in turn, given all the others. One that is too far out for an exact draw stays."""

        def step(j: Any, carry: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
            (values, normals), own = carry, _at(self.lines, j, 1)
            old = _at(values, j)
            low = _at(self.low, j)
            high = _at(self.high, j)
            size = jnp.sqrt(total(own**2))
            slope, intercept = stored(
                (self.root * size, self.root * (total(own * normals) / size - size * old))
            )
            new = (_within(slope, intercept, low, high, _at(uniforms, j))[0] - intercept) / slope
            is_near = (intercept + slope * low < FAR) & (intercept + slope * high > -FAR)
            new = stored(jnp.where(is_near & (low < high), new, old))
            return _put(values, new, j), stored(normals + own * (new - old)[None])

        return loop(len(values), step, (values, self.normals(values)))[0]

    def _root(self) -> Array:
        return jax.lax.broadcast_to_rank(jnp.asarray(self.root, self.pulls.dtype), self.pulls.ndim)


def _at(values: Array, index: Any, axis: int = 0) -> Array:
    return jax.lax.squeeze(line(values, index, axis), [axis])


def _put(values: Array, new: Array, index: Any) -> Array:
    return jax.lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)


def _within(
    slope: Array,
    intercept: Array,
    low: Array,
    high: Array,
    uniform: Array | None = None,
    normal: Array | None = None,
) -> tuple[Array, Array]:
    """The standard normal intercept + slope·v, drawn or given, for v between the ends; and its log weight."""
    is_seen, (low, high) = low == high, (intercept + slope * end for end in (low, high))
    # Probabilities keep their digits in the lower tail.
    sign = jnp.where(low > -high, -1, 1).astype(low.dtype)
    low, high = smaller(sign * low, sign * high), larger(sign * low, sign * high)
    shift = smaller(high + FAR, 0.0)
    sign, shift, low, high = stored((sign, shift, low - shift, larger(high, -FAR)))
    below, up_to = stored([jax.lax.erfc(-end / math.sqrt(2)) / 2 for end in (low, high)])
    precision = float(jnp.finfo(low.dtype).eps)
    mass = larger(up_to - below, precision * up_to)
    if uniform is not None:
        near = jax.scipy.special.ndtri(smaller(below + uniform * mass, 1 - precision))
    else:
        assert normal is not None
        near = sign * normal - shift
    near = stored(smaller(larger(near, low), high))
    log_fall = jnp.where(is_seen, (near + shift) ** 2 / 2, shift * (near + shift / 2))
    return sign * (near + shift), jnp.log(jnp.where(is_seen, slope / math.sqrt(2 * math.pi), mass)) - log_fall
