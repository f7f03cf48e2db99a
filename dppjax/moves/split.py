"""Split and merge for one response, with the moments kept and the shape drawn blind."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import jump, moments
from dppjax.moves.pairs import Pair
from dppjax.numerics.densities import log_logistic, logit, sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target

# Each entry of a shape has a logistic proposal. All but the gap are centred on 0.
GAP_CENTRE, GAP_SCALE, CONTRAST_SCALE, BALANCE_SCALE, TILT_SCALE = 0.8, 0.6, 0.45, 0.75, 0.35
# By number of tries: the generator of a lattice that spreads the first three entries evenly.
LATTICES = {1: (1, 1, 1), 4: (1, 3, 1), 8: (3, 5, 1), 16: (3, 9, 1), 32: (7, 17, 1), 64: (5, 25, 1)}


def split_or_merge(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, Tally]:
    growing = state.growing["split"]
    pair = Pair.choose(noise, target, state, growing)
    first = state.components.take(pair.first)
    merged, present_shape = moments.merge(target.rows, first, state.components.take(pair.second))
    parent = select(growing, first, merged)

    centres, scales = _proposal(target, state, parent)
    standard, log_standard = _tries(noise, growing, (present_shape - centres) / scales, n_tries)
    log_proposal = log_standard - jnp.log(scales).sum()
    children, log_jacobian = moments.split(target.rows, parent, centres[:, None] + scales[:, None] * standard)

    rest = jump.Rest.of(target, state, pair.others(state))
    old, new = [parent.take(None)], [children.take(0), children.take(1)]
    rough_gain = jump.log_likelihood_gain(target, rest, old, new, rough=True)
    log_gain = rough_gain + jump.log_weights_gain(target, state, rest, old, new)
    log_prior = partial(target.log_component_prior, state)
    log_prior_ratio = log_prior(children).sum(0) - log_prior(parent)

    def log_correction(pick: Int[Array, ""]) -> Float[Array, ""]:
        picked = [child.take(pick).take(None) for child in new]
        return jump.log_likelihood_gain(target, rest, old, picked)[0] - rough_gain[pick]

    log_ratios = log_gain + log_prior_ratio + log_jacobian - log_proposal
    return pair.settle(noise, target, state, ("split", "merge"), parent, children, log_ratios, log_correction)


def _proposal(
    target: Target, state: State, parent: Components
) -> tuple[Float[Array, " entry"], Float[Array, " entry"]]:
    """The centres and scales of a shape's entries: no wider than the prior, nor than the data allow."""
    p, q, averages = len(parent.slopes), len(parent.logits), target.rows.averages
    balance = BALANCE_SCALE * jax.lax.rsqrt(jnp.maximum(averages.design_square * q, 1))
    prior_sd = jnp.linalg.norm(target.family.slope_law(state)[0], axis=-1)
    tilt = TILT_SCALE * jnp.minimum(prior_sd, 1) / parent.whitener[0, 0]
    scales = jnp.concatenate([jnp.array([GAP_SCALE, CONTRAST_SCALE], tilt.dtype), jnp.full(q, balance), tilt])
    return jnp.where(jnp.arange(2 + q + p) == 0, GAP_CENTRE, 0).astype(scales.dtype), scales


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
    return standard, log_logistic(standard).sum(0)
