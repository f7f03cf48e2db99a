"""The one-to-one map from a component and a shape to two children with its weight, mean and variance.

It is Richardson and Green's map, for one response. A shape is the vector

    gap = logit(u₂)      contrast = log(σ₁² / σ₂²)      balance = β₁ - β₂      tilt = γ₁ - γ₂

where u₂² is the share of the parent's variance that lies between the children, and the first child has the
lower mean. With covariates the moments are kept to first order about the average row. The terms that do so
are shears, which leave the Jacobian as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.densities import sigmoid
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components


class _Division(NamedTuple):
    """How a balance divides the rows, taking its scores to be normal."""

    shares: Float[Array, "child *try"]  # on average
    overlap: Float[Array, "*try"]  # the average product of the shares
    logit_drop: Float[Array, "*try q"]  # from the parent to the second child
    share_slopes: Float[Array, "*try p"]  # of the first child's share

    @classmethod
    def of(cls, rows: Rows, balance: Float[Array, "*try q"]) -> "_Division":
        averages = rows.averages
        mean = (balance * averages.design).sum(-1)
        variance = (balance**2).sum(-1) * averages.design_square - mean**2
        softening = jnp.sqrt(1 + jnp.maximum(variance, 0) * jnp.pi / 8) if rows.design.shape[1] > 1 else 1.0
        log_odds = mean / softening
        shares = sigmoid(jnp.stack([log_odds, -log_odds]))
        overlap = shares[0] * shares[1] / softening
        entropy = -softening * (shares * jnp.log(shares)).sum(0)
        logit_drop = (
            shares[0][..., None] * balance + entropy[..., None] * averages.design / averages.design_square
        )
        return cls(shares, overlap, logit_drop, overlap[..., None] * (balance @ averages.design_slopes))


def split(
    rows: Rows, parent: Components, shape: Float[Array, "2+q+p try"]
) -> tuple[Components, Float[Array, " try"]]:
    """The children, with the axes (child, try), and the log Jacobian."""
    q = len(parent.logits)
    gap, contrast, balance, tilt = shape[0], shape[1], shape[2 : 2 + q].T, shape[2 + q :].T
    division = _Division.of(rows, balance)
    shares, signs = division.shares, jnp.array([[1], [-1]], shape.dtype)

    variance = parent.whitener[0, 0] ** -2
    between = sigmoid(gap)  # u₂
    within = variance * jax.nn.sigmoid(-gap) * (1 + between)
    distance = between * jnp.sqrt(variance / division.overlap)
    variances = within / (shares + shares[::-1] * jnp.exp(-signs * contrast))

    sides = signs * shares[::-1]
    slope_change = sides[..., None] * tilt + distance[:, None] * division.share_slopes
    location = parent.location - sides * distance - slope_change @ rows.averages.x
    second_logits = parent.logits - division.logit_drop
    children = Components(
        location=location[..., None],
        slopes=parent.slopes + slope_change[..., None],
        whitener=jax.lax.rsqrt(variances)[..., None, None],
        logits=jnp.stack([second_logits + balance, second_logits]),
    )
    return children, jnp.log(distance * variances[0] / variance * variances[1] / (1 + between))


def merge(rows: Rows, one: Components, other: Components) -> tuple[Components, Float[Array, " 2+q+p"]]:
    """The inverse of `split`, for children in either order."""
    balance, tilt = one.logits - other.logits, (one.slopes - other.slopes)[:, 0]
    division = _Division.of(rows, balance)
    share, other_share = division.shares
    offset = other.location[0] - one.location[0] - tilt @ rows.averages.x

    within = share * one.whitener[0, 0] ** -2 + other_share * other.whitener[0, 0] ** -2
    variance = within + division.overlap * offset**2
    between = jnp.abs(offset) * jnp.sqrt(division.overlap / variance)
    gap = jnp.log(between * (1 + between) * variance / within)
    contrast = 2 * jnp.log(other.whitener[0, 0] / one.whitener[0, 0])

    slope_change = other_share * tilt + offset * division.share_slopes
    parent = Components(
        location=one.location + other_share * offset + slope_change @ rows.averages.x,
        slopes=one.slopes - slope_change[:, None],
        whitener=jax.lax.rsqrt(variance)[None, None],
        logits=other.logits + division.logit_drop,
    )
    # Swapping the children changes the sign of these and nothing else.
    return parent, jnp.concatenate(
        [gap[None], jnp.sign(offset) * jnp.concatenate([contrast[None], balance, tilt])]
    )
