"""The probability that hidden cells lie in their intervals, and draws given that, from weighted points.

A compiled program does the work, since NumPy's normal CDF and its inverse take ten times as long.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from dppjax.numerics.blanks import Blanks
from dppjax.numerics.boxes import OPEN, Box
from dppjax.numerics.cholesky import Cholesky, dot
from dppjax.numerics.densities import log_logistic
from dppjax.posterior import accelerated

FEW_POINTS, MANY_POINTS = 16, 64  # for the chances of labels, and for densities and draws
WIDTHS = 1, 2, 4, 6, 9, 14, 20, 30  # of the programs, in cells
BLOCK_POINTS = 2**13  # of a call, which then stays in the cache
WEIGHT_SPREAD = 0.8  # of the logistic proposal of log u, in the standard deviations of its law

Cells = Float[np.ndarray, "most *stack"]


class Boxes(NamedTuple):
    law: Blanks
    low: Cells
    high: Cells
    weight_law: tuple[Any, Any] | None  # the shape and rate of Student's factor of the precision, u


def width(n_hidden: Int[np.ndarray, " row"], d: int) -> Int[np.ndarray, " row"]:
    return np.minimum(np.take([*WIDTHS, d], np.searchsorted(WIDTHS, n_hidden)), d)


def log_probabilities(boxes: Boxes, n_points: int) -> Float[np.ndarray, "*stack"]:
    return _in_blocks(boxes, n_points, np.zeros((2 + len(boxes.low), boxes.low[0].size)))[0]


def draw(boxes: Boxes, generator: np.random.Generator) -> Cells:
    """Residuals: one of the randomly shifted points, chosen by its weight."""
    return _in_blocks(boxes, MANY_POINTS, generator.random((2 + len(boxes.low), boxes.low[0].size)))[1]


def _in_blocks(
    boxes: Boxes, n_points: int, shifts: Float[np.ndarray, "entry term"]
) -> tuple[np.ndarray, Cells]:
    """In units that make the factor's diagonal 1, so that float32 serves any data."""
    (most, *stack), lines = boxes.low.shape, boxes.law.factor.lines
    units = np.array([line[0] for line in lines])
    low, high = (np.clip(end * units, -OPEN, OPEN) for end in boxes[1:3])
    law = Blanks(Cholesky([line / units[j:] for j, line in enumerate(lines)]), boxes.law.pulls)

    def flat(values: Any) -> np.ndarray:
        entries = np.shape(values)[: -len(stack)]
        return np.broadcast_to(values, (*entries, *stack)).reshape(*entries, -1)

    points = _points(1 + most, n_points if most > 1 or boxes.weight_law else 1)
    step, size = BLOCK_POINTS // points.shape[1], shifts.shape[1]
    terms = jax.tree.map(flat, Boxes(law, low, high, boxes.weight_law)), shifts
    terms = jax.tree.map(
        lambda leaf: leaf.astype(np.float32)[..., np.arange(size + -size % step) % size], terms
    )
    blocks = [
        jax.tree.map(lambda leaf, first=first: leaf[..., first : first + step], terms)
        for first in range(0, size, step)
    ]
    found = np.hstack(accelerated.run_each(_integrate, [(*block, points) for block in blocks], np.float32))
    found = found[:, :size].reshape(-1, *stack).astype(float)
    return found[0], found[1:] / units


@cache
def _points(size: int, count: int) -> Float[np.ndarray, "size count"]:
    """Sobol's, each moved to the middle of its stratum. The last cell is drawn first, and gets the best axis."""
    points = scipy.stats.qmc.Sobol(size, seed=0).random(count).T[::-1]
    return ((np.floor(points * count) + 0.5) / count).astype(np.float32)


def _integrate(boxes: Any, shifts: Float[Array, "entry term"], points: Float[Array, "size point"]) -> Array:
    """The log of the mean weight, and then the chosen point's residuals."""
    tiny, choice = jnp.finfo(points.dtype).eps, shifts[-1]
    uniforms = jnp.clip((points[..., None] + shifts[:-1, None]) % 1, tiny, 1 - tiny)
    box, log_weights = Box(*jax.tree.map(lambda leaf: leaf[..., None, :], boxes[:3])), 0.0
    if boxes.weight_law:
        log_u, log_weights = _weights(box, *boxes.weight_law, uniforms[-1])
        box = box._replace(root=jnp.exp(log_u / 2))
    residuals, log_factors = box.draw(uniforms[:-1])
    top = (log_weights := log_factors + log_weights).max(0)
    running = jnp.exp(log_weights - top).cumsum(0)
    chosen = (running[:-1] < choice * running[-1]).sum(0)
    residuals = jnp.take_along_axis(residuals, chosen[None, None], 1)[:, 0]
    return jnp.vstack([top + jnp.log(running[-1] / len(running)), residuals])


def _weights(
    box: Box, shape: Array, rate: Array, uniforms: Float[Array, "point term"]
) -> tuple[Array, Array]:
    """log u, and its importance weight. A far box needs a small u, so the box's distance sets their centre."""
    middle = list(box.draw(jnp.full_like(box.low, 0.5))[0])
    lines = zip(box.law.factor.lines, box.law.pulls, strict=True)
    squares = sum((dot(line, middle[j:]) + pull) ** 2 for j, (line, pull) in enumerate(lines))
    log_centre = -jnp.log1p(jnp.maximum(squares - len(middle), 0) / (2 * rate))
    spread, standard = (
        WEIGHT_SPREAD * jnp.sqrt(1 / shape + 1 / (2 * shape**2)),
        jax.scipy.special.logit(uniforms),
    )
    log_ratio = log_centre + spread * standard  # of u to its mean
    log_base = jnp.log(spread) - log_logistic(standard)
    # The gamma law's constant comes from the same points, which cancels most of the rule's error.
    log_plain = shape * (spread * standard - jnp.expm1(spread * standard)) + log_base
    log_total = jax.nn.logsumexp(log_plain, 0) - jnp.log(len(uniforms))
    log_gamma = shape * (log_ratio - jnp.expm1(log_ratio)) - log_total
    return log_ratio + jnp.log(shape / rate), log_gamma + log_base
