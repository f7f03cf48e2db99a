"""Gibbs steps for the scales that the components share: b₀ of the variances and λ of the slopes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from dppjax.model.linalg import product, transpose
from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.target import Target


def update_scales(noise: Noise, target: Target, state: State, occupied: Bool[Array, " slot"]) -> State:
    """Given the occupied components. The others are summed out, so their (Σ, γ) must be drawn afresh next."""
    family, (_, slopes, whitener, _) = target.family, state.components
    (p, d), k = slopes.shape[1:], occupied.sum().astype(whitener.dtype)
    half_df = family.shape + (0 if family.diagonal else (d - 1) / 2)
    shapes = [
        jnp.full(d, family.scale_prior.shape + k * half_df),
        (family.slope_prior.shape + k * p * d / 2)[None],
    ]
    gammas = jnp.exp(noise.log_gamma(jnp.concatenate(shapes if p else shapes[:1])))

    precisions = jnp.where(occupied[:, None], (whitener**2).sum(-2), 0).sum(0)
    variance_scale = jnp.maximum(gammas[:d] / (family.scale_prior.rate + precisions), 1e-20)
    state = state._replace(
        variance_scale=jnp.where(family.scale_prior.random, variance_scale, state.variance_scale)
    )
    if not p:
        return state
    squares = (product(product(family.slope_whitener, slopes), transpose(whitener)) ** 2).sum((1, 2))
    slope_scale = (family.slope_prior.rate + jnp.where(occupied, squares, 0).sum() / 2) / gammas[d]
    return state._replace(slope_scale=jnp.where(family.slope_prior.random, slope_scale, state.slope_scale))
