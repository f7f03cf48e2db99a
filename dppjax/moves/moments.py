"""The one-to-one map from a component and a shape to two children with its weight, mean and covariance.

With one response it is Richardson and Green's map. The first child has the lower mean of the first response.
With covariates the moments are kept to first order about the average row. The terms that do so are shears,
which leave the Jacobian as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.linalg import invert_triangular, log_det_triangular, product, transpose
from dppjax.numerics.sums import short_sum
from dppjax.numerics.trees import select
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components


class Shape(NamedTuple):
    """How two children differ. With Σ = LLᵀ, write L₂⁻¹L₁ as a diagonal times a unit triangle."""

    gap: Float[Array, "*try 1"]  # logit u, where u² is the share of a variance that lies between them
    contrast: Float[Array, "*try d"]  # the log of that diagonal's square: log(σ₁² / σ₂²) at d = 1
    balance: Float[Array, "*try q"]  # β₁ - β₂
    tilt: Float[Array, "*try p*d"]  # γ₁ - γ₂
    shear: Float[Array, "*try d*(d-1)//2"]  # that triangle's entries
    preference: Float[Array, "*try odds"]  # the first child's log odds of the categories, less the second's


Direction = Float[Array, "*try d"]
"""Of μ₂ - μ₁, in the parent's whitened coordinates: a unit vector whose first entry is positive."""


class _Division(NamedTuple):
    """How a balance divides the rows, taking its scores to be normal."""

    shares: Float[Array, "child *try"]  # on average
    overlap: Float[Array, "*try"]  # the average product of the shares
    logit_drop: Float[Array, "*try q"]  # from the parent to the second child
    share_slopes: Float[Array, "*try p"]  # of the first child's share

    @classmethod
    def of(cls, rows: Rows, balance: Float[Array, "*try q"]) -> "_Division":
        averages = rows.averages
        mean = short_sum(balance * averages.design)
        variance = short_sum(balance**2) * averages.design_square - mean**2
        softening = jnp.sqrt(1 + jnp.maximum(variance, 0) * jnp.pi / 8) if rows.design.shape[1] > 1 else 1.0
        log_odds = mean / softening
        shares = sigmoid(jnp.stack([log_odds, -log_odds]))
        overlap = shares[0] * shares[1] / softening
        entropy = -softening * short_sum(shares * jnp.log(shares), 0)
        logit_drop = (
            shares[0][..., None] * balance + entropy[..., None] * averages.design / averages.design_square
        )
        return cls(
            shares, overlap, logit_drop, overlap[..., None] * linalg.apply(averages.design_slopes.T, balance)
        )


def split(
    rows: Rows, parent: Components, shape: Shape, direction: Direction
) -> tuple[Components, Float[Array, " try"]]:
    """The children, with the axes (child, try), and the log Jacobian."""
    (n_tries, d), gap = direction.shape, shape.gap[:, 0]
    division = _Division.of(rows, shape.balance)
    shares, signs = division.shares, jnp.array([[1], [-1]], gap.dtype)

    between, along = sigmoid(gap), direction[:, :, None] * direction[:, None]
    kept = jax.nn.sigmoid(-gap) * (1 + between)  # 1 - u²
    identity, stretch = linalg.identity_like(along), between * jax.lax.rsqrt(division.overlap)
    within = product(linalg.whitener(identity - along + kept[:, None, None] * along), parent.whitener)
    distance = stretch[:, None] * linalg.apply(invert_triangular(parent.whitener), direction)

    ratio = jnp.exp(shape.contrast / 2)[..., None] * linalg.unit_triangle(shape.shear, d)  # L₂⁻¹L₁
    pooled = shares[0, :, None, None] * _square(ratio) + shares[1, :, None, None] * identity
    pooled_root = invert_triangular(linalg.whitener(pooled))
    second = product(pooled_root, within)
    whiteners = jnp.stack([product(invert_triangular(ratio), second), second])

    sides, tilt = (signs * shares[::-1])[..., None], shape.tilt.reshape(n_tries, len(rows.x), d)
    slope_change = sides[..., None] * tilt + distance[:, None] * division.share_slopes[..., None]
    location = parent.location - sides * distance - _at_average(rows, slope_change)
    second_logits = parent.logits - division.logit_drop
    logits = jnp.stack([second_logits + shape.balance, second_logits])

    log_distance = d * jnp.log(stretch) + jax.nn.log_sigmoid(-gap) - log_det_triangular(parent.whitener)
    log_covariances = (d + 1) * (log_det_triangular(within) - short_sum(log_det_triangular(whiteners), 0))
    log_order = short_sum(jnp.log(linalg.diagonal(pooled_root)) * np.arange(1 - d, d, 2, dtype=gap.dtype))
    log_odds = parent.log_odds + sides * shape.preference
    children = Components(location, parent.slopes + slope_change, whiteners, logits, log_odds)
    return children, log_distance + log_covariances + log_order


def merge(rows: Rows, one: Components, other: Components) -> tuple[Components, Shape, Direction]:
    """The inverse of `split`, for children in either order."""
    distance = other.location - one.location + _at_average(rows, other.slopes - one.slopes)
    first, second, distance = select(distance[0] > 0, (one, other, distance), (other, one, -distance))
    balance, tilt = first.logits - second.logits, first.slopes - second.slopes
    division, preference = _Division.of(rows, balance), first.log_odds - second.log_odds
    share, other_share = division.shares

    roots = invert_triangular(jnp.stack([first.whitener, second.whitener]))
    within = share * _square(roots[0]) + other_share * _square(roots[1])
    whitener = linalg.whitener(within + division.overlap * _square(distance[:, None]))
    whitened = linalg.apply(whitener, distance)
    length = jnp.sqrt((whitened**2).sum())
    between, direction = length * jnp.sqrt(division.overlap), whitened / length
    kept = (within * _square(linalg.apply(transpose(whitener), direction)[:, None])).sum()  # 1 - u²
    ratio = product(second.whitener, roots[0])
    scales = linalg.diagonal(ratio)
    gap, shear = jnp.log(between * (1 + between) / kept), linalg.below_diagonal(ratio / scales[:, None])

    slope_change = other_share * tilt + distance * division.share_slopes[:, None]
    parent = Components(
        location=first.location + other_share * distance + _at_average(rows, slope_change),
        slopes=first.slopes - slope_change,
        whitener=whitener,
        logits=second.logits + division.logit_drop,
        log_odds=first.log_odds - other_share * preference,
    )
    return parent, Shape(gap[None], 2 * jnp.log(scales), balance, tilt.ravel(), shear, preference), direction


def _square(root: Float[Array, "*stack d e"]) -> Float[Array, "*stack d d"]:
    return product(root, transpose(root))


def _at_average(rows: Rows, slopes: Float[Array, "*stack p d"]) -> Float[Array, "*stack d"]:
    return linalg.apply(transpose(slopes), rows.averages.x)
