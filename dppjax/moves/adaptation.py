"""Tune a move's step size during warm-up."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.model.state import State


def adapt(state: State, move: str, surplus: Float[Array, ""], n_warmup: Int[Array, ""] | int) -> State:
    """A Robbins–Monro step, given the acceptance probability less its goal. It does nothing after warm-up."""
    gain = jnp.where(state.sweeps < n_warmup, 2 * (5 + state.sweeps.astype(surplus.dtype)) ** -0.6, 0)
    return state._replace(log_steps={**state.log_steps, move: state.log_steps[move] + gain * surplus})
