"""The one-to-one map from a component and a shape to two children with its mean and covariance.

With one response it is Richardson and Green's map. The first child has the lower mean of the first response.
With covariates the moments are kept to first order about the average row. The terms that do so are shears,
which leave the Jacobian as it is. The direction is that of μ₂ - μ₁, in the parent's whitened coordinates.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.linalg import invert_triangular, log_det_triangular, product, transpose
from dppjax.numerics.sums import short_sum
from dppjax.parts.family import Direction, Division
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, Fields

# Each entry of a shape has a logistic proposal. All but the gap are centred on 0.
GAP_CENTRE, GAP_SCALE, TILT_SCALE = 0.8, 0.6, 0.35
# Rows see a contrast only in their fourth moments, so its precision grows as the root of their number.
CONTRAST_PULL = 0.05
LOGISTIC_SCALE = math.sqrt(3) / math.pi  # of a standard deviation of 1


class Shape(NamedTuple):
    """How two children differ. With Σ = LLᵀ, write L₂⁻¹L₁ as a diagonal times a unit triangle."""

    gap: Float[Array, "*try 1"]  # logit u, where u² is the share of a variance that lies between them
    contrast: Float[Array, "*try d"]  # the log of that diagonal's square: log(σ₁² / σ₂²) at d = 1
    tilt: Float[Array, "*try p*d"]  # γ₁ - γ₂
    shear: Float[Array, "*try d*(d-1)//2"]  # that triangle's entries


def proposal(
    parent: Components, n_rows: Float[Array, ""], closeness: Float[Array, ""], slope_sds: Float[Array, " p"]
) -> tuple[Shape, Shape]:
    """The centres and scales of a shape's entries: no wider than the prior, nor than the data allow."""
    d = len(parent.location)
    contrast = LOGISTIC_SCALE * jax.lax.rsqrt(closeness / 2 + CONTRAST_PULL * jnp.sqrt(n_rows))
    tilt = TILT_SCALE * jnp.minimum(slope_sds, 1)[:, None] / linalg.diagonal(parent.whitener)
    scales = Shape(
        gap=jnp.full(1, GAP_SCALE, contrast.dtype),
        contrast=jnp.full(d, contrast),
        tilt=tilt.ravel(),
        shear=jnp.full(d * (d - 1) // 2, contrast / math.sqrt(2)),
    )
    return jax.tree.map(jnp.zeros_like, scales)._replace(gap=jnp.full_like(scales.gap, GAP_CENTRE)), scales


def split(
    rows: Rows, parent: Components, division: Division, shape: Shape, direction: Direction
) -> tuple[Fields, Float[Array, " try"]]:
    """The children, with the axes (child, try), and the log Jacobian."""
    (n_tries, d), gap, shares = direction.shape, shape.gap[:, 0], division.shares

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

    sides, tilt = division.sides, shape.tilt.reshape(n_tries, len(rows.x), d)
    slope_change = sides[..., None] * tilt + distance[:, None] * division.share_slopes[..., None]
    location = parent.location - sides * distance - _at_average(rows, slope_change)

    log_distance = d * jnp.log(stretch) + jax.nn.log_sigmoid(-gap) - log_det_triangular(parent.whitener)
    log_covariances = (d + 1) * (log_det_triangular(within) - short_sum(log_det_triangular(whiteners), 0))
    log_order = short_sum(jnp.log(linalg.diagonal(pooled_root)) * np.arange(1 - d, d, 2, dtype=gap.dtype))
    children = {"location": location, "slopes": parent.slopes + slope_change, "whitener": whiteners}
    return children, log_distance + log_covariances + log_order


def merge(
    rows: Rows, first: Components, second: Components, division: Division
) -> tuple[Fields, Shape, Direction]:
    """The inverse of `split`."""
    tilt, (share, other_share) = first.slopes - second.slopes, division.shares
    distance = second.location - first.location - _at_average(rows, tilt)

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
    location = first.location + other_share * distance + _at_average(rows, slope_change)
    parent = {"location": location, "slopes": first.slopes - slope_change, "whitener": whitener}
    return parent, Shape(gap[None], 2 * jnp.log(scales), tilt.ravel(), shear), direction


def means(rows: Rows, components: Components) -> Float[Array, "*stack d"]:
    """At the average covariates."""
    return components.location + _at_average(rows, components.slopes)


def _square(root: Float[Array, "*stack d e"]) -> Float[Array, "*stack d d"]:
    return product(root, transpose(root))


def _at_average(rows: Rows, slopes: Float[Array, "*stack p d"]) -> Float[Array, "*stack d"]:
    return linalg.apply(transpose(slopes), rows.averages.x)
