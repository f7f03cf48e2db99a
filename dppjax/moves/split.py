"""Split and merge for one response with no covariates, keeping the weight, the mean and the variance.

This is Richardson and Green's map. Its three free numbers are taken on the log-odds scale:

    balance = log(w₁ / w₂)        gap = logit(u₂)        contrast = log(σ₁² / σ₂²)

where u₂² is the share of the parent's variance that lies between the children, and μ₁ < μ₂.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.model.noise import Noise
from dppjax.model.state import Components, State, select
from dppjax.model.target import Target
from dppjax.moves import jump
from dppjax.moves.pairs import Pair

# The logistic proposals of (balance, gap, contrast).
CENTRES = np.array([0.0, 1.0, 0.0])
SCALES = np.array([0.8, 0.6, 0.5])
# By number of tries: the generator of a lattice that spreads them evenly over the unit cube.
LATTICES = {1: (1, 1, 1), 4: (1, 1, 3), 8: (1, 3, 5), 16: (1, 3, 9), 32: (1, 7, 17), 64: (1, 5, 25)}


def split_or_merge(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, jump.Tally]:
    growing = state.growing["split"]
    pair = Pair.choose(noise, target, state, growing)
    first = state.components.take(pair.first)
    merged, present_shape = _merge(first, state.components.take(pair.second))
    parent = select(growing, first, merged)

    shapes, log_proposal = _tries(noise, growing, present_shape, n_tries)
    children, log_jacobian = _split(parent, *shapes)
    rest = jump.Rest.of(target, state, pair.others(state))
    log_gain = jump.log_gain(target, state, rest, [parent.take(None)], [children.take(0), children.take(1)])
    log_prior_ratio = target.log_component_prior(state, children).sum(0) - target.log_component_prior(
        state, parent
    )

    log_ratios = log_gain + log_prior_ratio + log_jacobian - log_proposal
    return pair.settle(noise, target, state, ("split", "merge"), parent, children, log_ratios)


def _tries(
    noise: Noise, growing: Array, present_shape: Float[Array, " 3"], n_tries: int
) -> tuple[Float[Array, "3 try"], Float[Array, " try"]]:
    """Shapes of a split and their log densities: a shifted lattice, through the present shape if merging.

    The lattice is a group, so each of its points would have given the same set, as the ratio requires.
    """
    dtype = present_shape.dtype
    centres, scales = CENTRES.astype(dtype)[:, None], SCALES.astype(dtype)[:, None]
    present = (present_shape[:, None] - centres) / scales
    shift = jnp.where(growing, noise.uniform((3, 1)), jax.nn.sigmoid(present))
    points = shift + (np.outer(LATTICES[n_tries], np.arange(n_tries)) % n_tries / n_tries).astype(dtype)
    points -= jnp.floor(points)
    standard = jnp.where(~growing & (jnp.arange(n_tries) == 0), present, jnp.log(points / (1 - points)))
    log_density = -jnp.abs(standard) - 2 * jnp.log1p(jnp.exp(-jnp.abs(standard))) - jnp.log(scales)
    return centres + scales * standard, log_density.sum(0)


def _split(
    parent: Components,
    balance: Float[Array, " try"],
    gap: Float[Array, " try"],
    contrast: Float[Array, " try"],
) -> tuple[Components, Float[Array, " try"]]:
    """The children, and the log Jacobian of (μ, σ², gap, contrast) → (μ₁, μ₂, σ₁², σ₂²). The logits' is 1."""
    signs = jnp.array([[1], [-1]], balance.dtype)
    variance = parent.whitener[0, 0] ** -2
    shares = jax.nn.sigmoid(signs * balance)
    between = jax.nn.sigmoid(gap)  # u₂
    within = variance * jax.nn.sigmoid(-gap) * (1 + between)
    distance = between * jnp.sqrt(variance / (shares[0] * shares[1]))
    variances = within / (shares + shares[::-1] * jnp.exp(-signs * contrast))
    children = Components(
        location=(parent.location - signs * shares[::-1] * distance)[..., None],
        slopes=jnp.zeros((*shares.shape, 0, 1), shares.dtype),
        whitener=jax.lax.rsqrt(variances)[..., None, None],
        logits=(parent.logits + jnp.log(shares))[..., None],
    )
    return children, jnp.log(distance * variances[0] / variance * variances[1] / (1 + between))


def _merge(one: Components, other: Components) -> tuple[Components, Float[Array, " 3"]]:
    """The inverse of `_split`."""
    offset = other.location[0] - one.location[0]
    balance = one.logits[0] - other.logits[0]
    share, other_share = jax.nn.sigmoid(balance), jax.nn.sigmoid(-balance)
    within = share * one.whitener[0, 0] ** -2 + other_share * other.whitener[0, 0] ** -2
    variance = within + share * other_share * offset**2
    between = jnp.abs(offset) * jnp.sqrt(share * other_share / variance)
    gap = jnp.log(between * (1 + between) * variance / within)
    contrast = 2 * jnp.log(other.whitener[0, 0] / one.whitener[0, 0])
    parent = Components(
        location=one.location + other_share * offset,
        slopes=one.slopes,
        whitener=jax.lax.rsqrt(variance)[None, None],
        logits=jnp.logaddexp(one.logits, other.logits),
    )
    order = jnp.sign(offset)
    return parent, jnp.stack([order * balance, gap, order * contrast])
