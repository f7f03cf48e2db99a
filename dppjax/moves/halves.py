"""The one-to-one map from a component and its children's differences to those children, and its inverse.

The children's weights add up to the parent's, on average over the rows. The family maps the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.sums import short_sum
from dppjax.numerics.trees import select
from dppjax.parts.family import Differences, Direction, Division
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State
from dppjax.parts.target import Target


class Shape(NamedTuple):
    of_family: Differences
    balance: Float[Array, "*try q"]  # β₁ - β₂


def split(
    target: Target, state: State, parent: Components, shape: Shape, direction: Direction
) -> tuple[Components, Float[Array, " try"] | float]:
    """The children, with the axes (child, try), and the log Jacobian."""
    division, logit_drop = _division(target.rows, shape.balance)
    fields, log_jacobian = target.family.split(
        state, target.rows, parent, division, shape.of_family, direction
    )
    second_logits = parent.logits - logit_drop
    return Components.of(
        **fields, logits=jnp.stack([second_logits + shape.balance, second_logits])
    ), log_jacobian


def merge(
    target: Target, state: State, one: Components, other: Components
) -> tuple[Components, Shape, Direction]:
    """For children in either order. The first has the lower mean of the first response."""
    means = [target.family.located.means(target.rows, child)[0] for child in (one, other)]
    first, second = select(means[0] < means[1], (one, other), (other, one))
    balance = first.logits - second.logits
    division, logit_drop = _division(target.rows, balance)
    fields, differences, direction = target.family.merge(state, target.rows, first, second, division)
    return Components.of(**fields, logits=second.logits + logit_drop), Shape(differences, balance), direction


def _division(rows: Rows, balance: Float[Array, "*try q"]) -> tuple[Division, Float[Array, "*try q"]]:
    """Taking the balance's scores to be normal. Also the parent's logits less the second child's."""
    averages = rows.averages
    mean = short_sum(balance * averages.design)
    variance = short_sum(balance**2 * averages.design_square) - mean**2
    softening = jnp.sqrt(1 + jnp.maximum(variance, 0) * jnp.pi / 8) if rows.design.shape[1] > 1 else 1.0
    log_odds = mean / softening
    shares = sigmoid(jnp.stack([log_odds, -log_odds]))
    overlap = shares[0] * shares[1] / softening
    entropy = -softening * short_sum(shares * jnp.log(shares), 0)
    logit_drop = (
        shares[0][..., None] * balance + entropy[..., None] * averages.design / averages.design_square
    )
    share_slopes = overlap[..., None] * linalg.apply(averages.design_slopes.T, balance)
    return Division(shares, overlap, share_slopes), logit_drop
