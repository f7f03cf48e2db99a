"""The moment-matching split and merge: the moments are kept, and the children's shape is drawn at random."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import halves, jump
from dppjax.moves.halves import Shape
from dppjax.moves.pairs import Pair
from dppjax.numerics.densities import log_logistic, logit, sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import short_sum, total
from dppjax.numerics.trees import select
from dppjax.parts.family import Direction
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

BALANCE_SCALE = 1.0  # of its logistic proposal
# By number of tries: the generator of a lattice that spreads the first three entries evenly.
LATTICES = {1: (1, 1, 1), 4: (1, 3, 1), 8: (3, 5, 1), 16: (3, 9, 1), 32: (7, 17, 1), 64: (5, 25, 1)}


NAMES = ("split", "merge")


def split_or_merge(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, Tally]:
    pair = Pair.choose(noise, target, state, NAMES)
    return jump_at(noise, target, state, pair, jump.Rest.of(target, state, pair.others(state)), n_tries)


def jump_at(
    noise: Noise, target: Target, state: State, pair: Pair, rest: jump.Rest, n_tries: int
) -> tuple[State, Tally]:
    first = state.components.take(pair.first)
    merged, present_shape, present_direction = halves.merge(
        target, state, first, state.components.take(pair.second)
    )
    parent = select(pair.growing, first, merged)

    centres, scales = (
        jnp.concatenate(jax.tree.leaves(own)) for own in _proposal(target, state, rest, parent)
    )
    fields, layout = jax.tree.flatten(present_shape)
    present = (jnp.concatenate(fields) - centres) / scales
    standard, log_standard = _tries(noise, pair.growing, present, n_tries)
    ends = np.cumsum([len(field) for field in fields])
    shape = jax.tree.unflatten(layout, jnp.split(centres + scales * standard.T, ends[:-1], -1))
    direction, log_direction = _directions(noise, pair.growing, present_direction, n_tries)
    log_proposal = log_standard - jnp.log(scales).sum() + log_direction
    children, log_jacobian = halves.split(target, state, parent, shape, direction)

    old, new = [parent.take(None)], [children.take(0), children.take(1)]
    rough = not target.rows.tiling  # over many rows its errors would outweigh the differences between tries
    rough_gain = jump.log_likelihood_gain(target, state, rest, old, new, rough)
    log_gain = rough_gain + jump.log_weights_gain(target, state, rest, old, new)
    log_prior = partial(target.log_component_prior, state)
    log_prior_ratio = short_sum(log_prior(children), 0) - log_prior(parent)

    def log_correction(pick: Int[Array, ""]) -> Float[Array, ""]:
        picked = [child.take(pick).take(None) for child in new]
        return jump.log_likelihood_gain(target, state, rest, old, picked)[0] - rough_gain[pick]

    log_ratios = log_gain + log_prior_ratio + log_jacobian - log_proposal
    return pair.settle(noise, target, state, parent, children, log_ratios, log_correction if rough else None)


def _proposal(target: Target, state: State, rest: jump.Rest, parent: Components) -> tuple[Shape, Shape]:
    """The centres and scales of the logistic proposals of a shape's entries."""
    rows, q = target.rows, len(parent.logits)
    n_rows = rows.total(jax.nn.sigmoid(rows.scores(parent.logits) - rest.log_weight))
    centres, scales = target.family.differences(state, rows, parent, n_rows)
    # A small column's coefficient is held by its prior, and can go no further than a large one's.
    largest = rows.averages.design_square.max()
    balance = jnp.full(q, BALANCE_SCALE * jax.lax.rsqrt(jnp.maximum(largest * q, 1)))
    return Shape(centres, jnp.zeros_like(balance)), Shape(scales, balance)


def _directions(
    noise: Noise, growing: Bool[Array, ""], present: Float[Array, " d"], n_tries: int
) -> tuple[Direction, float]:
    """Uniform on half a sphere, which is a single point at d = 1; and their log density."""
    if (d := len(present)) == 1:
        return jnp.ones((n_tries, 1), present.dtype), 0.0
    drawn = noise.normal((n_tries, d))
    drawn *= jnp.sign(drawn[:, :1]) * jax.lax.rsqrt((drawn**2).sum(-1, keepdims=True))
    is_present = ~growing & (jnp.arange(n_tries) == 0)
    return select(is_present, present[None], drawn), math.lgamma(d / 2) - d / 2 * math.log(math.pi)


def _tries(
    noise: Noise, growing: Bool[Array, ""], present: Float[Array, " entry"], n_tries: int
) -> tuple[Float[Array, "entry try"], Float[Array, " try"]]:
    """Standard logistic draws and their log densities. When merging, the first is the `present` one.

    The first three entries lie on a shifted lattice. That is a group, so each of its points would have given
    the same set, as the ratio requires.
    """
    lattice = np.outer(LATTICES[n_tries], np.arange(n_tries)) % n_tries / n_tries
    shift = jnp.where(growing, noise.uniform((3,)), sigmoid(present[:3]))
    points = shift[:, None] + lattice.astype(present.dtype)
    points = jnp.concatenate([points - jnp.floor(points), noise.uniform((len(present) - 3, n_tries))])
    is_present = ~growing & (jnp.arange(n_tries) == 0)
    standard = jnp.where(is_present, present[:, None], logit(points))
    return standard, total(log_logistic(standard))
