"""One chain as a pair of pure functions, for users who write their own loops."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int

from dppjax.data import Data
from dppjax.engine.draws import in_user_units
from dppjax.engine.keys import key_words
from dppjax.engine.options import numerics
from dppjax.engine.start import start
from dppjax.model.model import Model
from dppjax.model.noise import with_noise
from dppjax.model.scaling import standardise
from dppjax.model.state import State
from dppjax.moves.sweep import sweep


class Info(NamedTuple):
    """One draw in the data's units. Unused slots have log weight -inf, and may lie anywhere.

    With u = x less its mean (or x itself if `standardize=False`), the weights are
    softmax(log_weights + weight_slopes · u) and the means are locations + u · slopes.
    """

    n_components: Int[Array, ""]
    n_clusters: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    log_weights: Float[Array, " slot"]
    weight_slopes: Float[Array, "slot covariate"]
    locations: Float[Array, "slot d"]
    slopes: Float[Array, "slot covariate d"]
    covariances: Float[Array, "slot d d"]
    hyperparameters: dict[str, Float[Array, "..."]]
    acceptance: dict[str, Float[Array, " 2"]]  # by move: accepted and tried in this sweep
    at_capacity: Bool[Array, ""]  # if this is ever true, build the sampler again with a larger capacity


def init_and_step(
    data: Data, model: Model, capacity: int, n_warmup: int, dtype: str
) -> tuple[Callable[[PRNGKey], State], Callable[[PRNGKey, State], tuple[State, Info]]]:
    arrays, units = standardise(model, data, data.n, dtype)

    def words(key: PRNGKey) -> Array:
        return jnp.bitwise_xor.reduce(jnp.asarray(key_words(key)).reshape(-1, 2))

    def init(key: PRNGKey) -> State:
        with numerics(dtype):
            target = jax.tree.map(jnp.asarray, arrays)
            # Sweeps count from 0, so a key that is used for both gives different numbers here.
            return with_noise(
                lambda noise, target: start(noise, target, capacity), words(key), np.uint32(2**32 - 1), target
            )

    def step(key: PRNGKey, state: State) -> tuple[State, Info]:
        with numerics(dtype):
            target = jax.tree.map(jnp.asarray, arrays)
            state, report = with_noise(sweep, words(key), state.sweeps, target, state, n_warmup)
            draw = in_user_units(report.snapshot, units, jnp)
            return state, Info(**draw, acceptance=report.tally, at_capacity=report.full)

    return jax.jit(init), jax.jit(step)
