"""The probability that hidden cells lie in their intervals, and draws given that, from weighted points.

A compiled program does the work, since NumPy's normal CDF and its inverse take ten times as long.
"""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from dppjax.engine.programs import Source, program
from dppjax.numerics import platform
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.boxes import OPEN, Box
from dppjax.numerics.densities import log_logistic
from dppjax.numerics.sums import exponentials

FEW_POINTS, MANY_POINTS, DRAWN_POINTS = 16, 64, 16  # for label probabilities, densities and draws
WIDTHS = 1, 2, 4, 6, 9, 14, 20, 30  # the numbers of hidden cells for which programs are compiled
BLOCK_POINTS, MOST_TERMS = 2**13, 2**11  # in one call, so that its arrays stay in the cache
WEIGHT_SPREAD = 0.8  # of the logistic proposal of log u, in the standard deviations of its law

Cells = Float[np.ndarray, "most *stack"]


class Boxes(NamedTuple):
    """Each of the arrays ends in the axes of the stack, or in ones."""

    box: Box
    weight_law: tuple[Any, Any] | None  # the shape and rate of Student's factor of the precision, u

    @classmethod
    def of(cls, law: Blanks, low: Cells, high: Cells, weight_law: tuple[Any, Any] | None) -> "Boxes":
        arrays: Any = law.factor.transposed(np), np.asarray(law.pulls), low, high
        return cls(Box(*arrays), weight_law)


def width(n_hidden: Int[np.ndarray, " row"], d: int) -> Int[np.ndarray, " row"]:
    return np.minimum(np.take([*WIDTHS, d], np.searchsorted(WIDTHS, n_hidden)), d)


def weight_law(df: Any, size: Any, squares: Any) -> tuple[Any, Any] | None:
    """Given a row's exact cells: their number, and their squared distance."""
    return None if df is None else ((df + size) / 2, (df + squares) / 2)


def log_probabilities(boxes: Boxes, n_points: int) -> Float[np.ndarray, " term"]:
    return _in_blocks(boxes, n_points)[0]


def draw(boxes: Boxes, generator: np.random.Generator) -> Cells:
    """One of the randomly shifted points, chosen by its weight."""
    most, *stack = boxes.box.low.shape
    shifts = generator.random((2 + most, math.prod(stack)))
    return _in_blocks(boxes, DRAWN_POINTS, shifts)[1].reshape(most, *stack)


def _in_blocks(
    boxes: Boxes, n_points: int, shifts: Float[np.ndarray, "entry term"] | None = None
) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "most term"]]:
    """Integrate each box, in units where the Cholesky factor's diagonal is 1, so float32 suffices."""
    (most, *stack), size = boxes.box.low.shape, boxes.box.low[0].size

    def flat(values: Any) -> np.ndarray:
        leading = values.shape[: -len(stack)]
        return np.broadcast_to(values, (*leading, *stack)).reshape(*leading, size)

    lines, pulls, low, high, _ = boxes.box
    units = np.moveaxis(np.diagonal(lines), -1, 0)
    box = lines / units, pulls, *(np.clip(end * units, -OPEN, OPEN) for end in (low, high))
    arrays = jax.tree.map(lambda leaf: flat(np.asarray(leaf, np.float32)), (box, boxes.weight_law))
    arrays += (np.zeros((2 + most, size), np.float32) if shifts is None else shifts.astype(np.float32),)

    def block(first: int) -> Any:
        whole = first + step <= size
        index = slice(first, first + step) if whole else np.arange(first, first + step) % size
        return jax.tree.map(lambda leaf: leaf[..., index], arrays)

    step = min(BLOCK_POINTS // n_points, MOST_TERMS)
    with platform.jax_settings(np.float32), jax.default_device(platform.local_devices()[0]):
        integrate = program(Source(_integrate, n_points), block(0))
        found = np.hstack([np.asarray(integrate(*block(first))) for first in range(0, size, step)])
    return found[0, :size].astype(float), found[1:, :size] / flat(units)


def _points(size: int, count: int) -> Float[np.ndarray, "size count"]:
    """Sobol points, centred in their strata. The last cell is drawn first, so it gets the first axis."""
    points = scipy.stats.qmc.Sobol(size, seed=0).random(count).T[::-1]
    return ((np.floor(points * count) + 0.5) / count).astype(np.float32)


def _integrate(box: Any, weight_law: Any, shifts: Float[Array, "entry term"], n_points: int) -> Array:
    """The log of the mean weight, and then the chosen point's values."""
    # The points are compiled in, since SciPy takes most of a second to load them.
    points = _points(len(shifts) - 1, n_points)
    tiny, choice = jnp.finfo(points.dtype).eps, shifts[-1]
    uniforms = points[..., None] + shifts[:-1, None]
    uniforms = jnp.clip(uniforms - jnp.floor(uniforms), tiny, 1 - tiny)
    box, log_weights = Box(*(leaf[..., None, :] for leaf in box)), jnp.zeros(())
    if weight_law:
        log_u, log_weights = _weights(box, uniforms[-1], *weight_law)
        box = box._replace(root=jnp.exp(log_u / 2))
    residuals, log_factors = box.draw(uniforms[:-1])
    odds, top = exponentials(log_factors + log_weights)
    running = list(accumulate(odds))
    chosen = sum((own < choice * running[-1]).astype(jnp.int32) for own in running)
    residuals = jnp.take_along_axis(residuals, jnp.asarray(chosen)[None, None], 1)[:, 0]
    return jnp.vstack([top + jnp.log(running[-1] / len(running)), residuals])


def _weights(
    box: Box, uniforms: Float[Array, "point term"], shape: Array, rate: Array
) -> tuple[Array, Array]:
    """log u, and its importance weight. A far box needs a small u, so its distance sets their centre."""
    squares = (box.normals(box.draw(jnp.full_like(box.low, 0.5))[0]) ** 2).sum(0)
    log_centre = -jnp.log1p(jnp.maximum(squares - len(box.low), 0) / (2 * rate))
    spread = WEIGHT_SPREAD * jnp.sqrt(1 / shape + 1 / (2 * shape**2))
    standard = jax.scipy.special.logit(uniforms)
    log_ratio = log_centre + spread * standard  # of u to its mean
    log_base = jnp.log(spread) - log_logistic(standard)
    # The gamma law's constant comes from the same points, which cancels most of the rule's error.
    log_plain = shape * (spread * standard - jnp.expm1(spread * standard)) + log_base
    log_total = jax.nn.logsumexp(log_plain, 0) - jnp.log(len(uniforms))
    log_gamma = shape * (log_ratio - jnp.expm1(log_ratio)) - log_total
    return log_ratio + jnp.log(shape / rate), log_gamma + log_base
