"""The split and merge of one column that keep its mean and variance: Richardson and Green's map.

The children's weights add up to the parent's, on average over the rows. With covariates the moments are kept
to first order about the average row. The terms that do so are shears, which leave the Jacobian as it is.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import jump
from dppjax.moves.pairs import Pair
from dppjax.numerics import linalg
from dppjax.numerics.densities import log_logistic, logit, sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import short_sum, total
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

NAMES = ("split", "merge")
# Each entry of a shape has a logistic proposal. All but the gap are centred on 0.
GAP_CENTRE, GAP_SCALE, TILT_SCALE = 0.8, 0.6, 0.35
# Rows see a contrast only in their fourth moments, so its precision grows as the root of their number.
CONTRAST_PULL = 0.05
LOGISTIC_SCALE = math.sqrt(3) / math.pi  # of a standard deviation of 1
# By number of tries: the generator of a lattice that spreads the first three entries evenly.
LATTICES = {1: (1, 1, 1), 8: (3, 5, 1), 16: (3, 9, 1)}


class Shape(NamedTuple):
    """How two children differ. The first has the lower mean."""

    gap: Float[Array, "*try 1"]  # logit u, where u² is the share of the variance that lies between them
    contrast: Float[Array, "*try 1"]  # log(σ₁² / σ₂²)
    tilt: Float[Array, "*try p"]  # γ₁ - γ₂
    balance: Float[Array, "*try q"]  # β₁ - β₂


class Division(NamedTuple):
    """How two children share their parent's rows."""

    shares: Float[Array, "child *try 1"]  # on average
    overlap: Float[Array, "*try 1"]  # the average product of the shares
    share_slopes: Float[Array, "*try p"]  # of the first child's share, as far as the children's may absorb it
    logit_drop: Float[Array, "*try q"]  # the parent's logits less the second child's


def split_or_merge_at(
    noise: Noise, target: Target, state: State, pair: Pair, rest: jump.Rest, n_tries: int
) -> tuple[State, Tally]:
    first = state.components.take(pair.first)
    merged, present = merge(target, state, first, state.components.take(pair.second))
    parent = select(pair.growing, first, merged)

    scales = jnp.concatenate(_scales(target, state, rest, parent))
    centres = np.float32(GAP_CENTRE) * (np.arange(len(scales)) == 0)
    standard = _tries(noise, pair.growing, (jnp.concatenate(present) - centres) / scales, n_tries)
    ends = np.cumsum([len(field) for field in present[:-1]])
    shape = Shape(*jnp.split(centres + scales * standard.T, ends, -1))
    log_proposal = total(log_logistic(standard)) - jnp.log(scales).sum()
    children, log_jacobian = split(target, state, parent, shape)

    old, new, rough = [parent.take(None)], [children.take(0), children.take(1)], n_tries > 1
    rough_gain = jump.log_likelihood_gain(target, state, rest, old, new, rough)
    log_gain = rough_gain + jump.log_weights_gain(target, state, rest, old, new)
    log_prior = partial(target.log_component_prior, state)
    log_prior_ratio = short_sum(log_prior(children), 0) - log_prior(parent)

    def log_correction(pick: Int[Array, ""]) -> Float[Array, ""]:
        picked = [child.take(pick).take(None) for child in new]
        return jump.log_likelihood_gain(target, state, rest, old, picked)[0] - rough_gain[pick]

    log_ratios = log_gain + log_prior_ratio + log_jacobian - log_proposal
    return pair.settle(noise, target, state, parent, children, log_ratios, log_correction if rough else None)


def split(
    target: Target, state: State, parent: Components, shape: Shape
) -> tuple[Components, Float[Array, " try"]]:
    """The children, with the axes (child, try), and the log Jacobian."""
    shares, overlap, share_slopes, logit_drop = _division(target, state, shape.balance)
    variance, between, ratio = parent.whitener[0] ** -2, sigmoid(shape.gap), jnp.exp(shape.contrast)
    distance = between * jnp.sqrt(variance / overlap)
    second = variance * jax.nn.sigmoid(-shape.gap) * (1 + between) / (shares[0] * ratio + shares[1])
    variances = jnp.stack([ratio * second, second])

    sides = jnp.stack([shares[1], -shares[0]])  # each child's part of a difference
    slope_change, logits = sides * shape.tilt + distance * share_slopes, parent.logits - logit_drop
    children = Components.of(
        location=parent.location - sides * distance - _at_average(target, slope_change),
        logits=jnp.stack([logits + shape.balance, logits]),
        slopes=parent.slopes + slope_change[..., None],
        whitener=jax.lax.rsqrt(variances)[..., None],
    )
    log_jacobian = jnp.log(distance / (1 + between)) + jnp.log(second / variance) + jnp.log(variances[0])
    return children, log_jacobian[:, 0]


def merge(target: Target, state: State, one: Components, other: Components) -> tuple[Components, Shape]:
    """The inverse of `split`, for children in either order."""
    lead = (one.location - other.location + _at_average(target, (one.slopes - other.slopes)[:, 0]))[0]
    first, second = select(lead < 0, (one, other), (other, one))
    balance, tilt, distance = first.logits - second.logits, (first.slopes - second.slopes)[:, 0], abs(lead)
    shares, overlap, share_slopes, logit_drop = _division(target, state, balance)

    variances = first.whitener[0] ** -2, second.whitener[0] ** -2
    within = shares[0] * variances[0] + shares[1] * variances[1]
    variance = within + overlap * distance**2
    between = distance * jnp.sqrt(overlap / variance)
    slope_change = shares[1] * tilt + distance * share_slopes
    parent = Components.of(
        location=first.location + shares[1] * distance + _at_average(target, slope_change),
        logits=second.logits + logit_drop,
        slopes=first.slopes - slope_change[:, None],
        whitener=jax.lax.rsqrt(variance)[None],
    )
    gap = jnp.log(between * (1 + between) * variance / within)
    return parent, Shape(gap, jnp.log(variances[0] / variances[1]), tilt, balance)


def _division(target: Target, state: State, balance: Float[Array, "*try q"]) -> Division:
    """Taking the balance's scores to be normal."""
    units, averages = target.units, target.units.averages
    mean = short_sum(balance * averages.design)[..., None]
    variance = short_sum(balance**2 * averages.design_square)[..., None] - mean**2
    softening = jnp.sqrt(1 + jnp.maximum(variance, 0) * jnp.pi / 8) if units.design.shape[1] > 1 else 1.0
    shares = sigmoid(jnp.stack([mean, -mean]) / softening)
    overlap = shares[0] * shares[1] / softening
    entropy = -softening * short_sum(shares * jnp.log(shares), 0)
    logit_drop = shares[0] * balance + entropy * averages.design / averages.design_square
    # The children's slopes absorb the trend that their changing shares add, if their prior lets them.
    prior_variance = (target.family.located.slope_law(state)[0] ** 2).sum(-1)
    allowed = prior_variance / (prior_variance + 4 / units.n_observations)
    share_slopes = allowed * overlap * linalg.apply(averages.design_slopes.T, balance)
    return Division(shares, overlap, share_slopes, logit_drop)


def _at_average(target: Target, slopes: Float[Array, "*stack p"]) -> Float[Array, "*stack 1"]:
    return short_sum(slopes * target.units.averages.x)[..., None]


def _scales(target: Target, state: State, rest: jump.Rest, parent: Components) -> Shape:
    """Of the proposals of a shape's entries: no wider than the prior, nor than the data allow."""
    units, family, q = target.units, target.family.located, len(parent.logits)
    n_rows = units.total(jax.nn.sigmoid(units.scores(parent.logits) - rest.log_weight))
    closeness = family.covariance_prior(state)[0]  # roughly the prior precision of a log variance
    contrast = LOGISTIC_SCALE * jax.lax.rsqrt(closeness / 2 + CONTRAST_PULL * jnp.sqrt(n_rows))
    slope_sds = jnp.linalg.norm(family.slope_law(state)[0], axis=-1)
    tilt = TILT_SCALE * jnp.minimum(slope_sds, 1) / parent.whitener[0]
    # A small column's coefficient is held by its prior, and can go no further than a large one's.
    balance = jnp.full(q, jax.lax.rsqrt(jnp.maximum(units.averages.design_square.max() * q, 1)))
    return Shape(jnp.full(1, GAP_SCALE, contrast.dtype), contrast[None], tilt, balance)


def _tries(
    noise: Noise, growing: Bool[Array, ""], present: Float[Array, " entry"], n_tries: int
) -> Float[Array, "entry try"]:
    """Standard logistic draws. When merging, the first is the `present` one.

    The first three entries lie on a shifted lattice. That is a group, so each of its points would have given
    the same set, as the ratio requires.
    """
    lattice = np.outer(LATTICES[n_tries], np.arange(n_tries)) % n_tries / n_tries
    shift = jnp.where(growing, noise.uniform((3,)), sigmoid(present[:3]))
    points = shift[:, None] + lattice.astype(present.dtype)
    points = jnp.concatenate([points - jnp.floor(points), noise.uniform((len(present) - 3, n_tries))])
    is_present = ~growing & (jnp.arange(n_tries) == 0)
    return jnp.where(is_present, present[:, None], logit(points))
