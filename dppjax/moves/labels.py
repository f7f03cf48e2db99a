"""Draw each row's component."""

from itertools import accumulate

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.fusion import stored
from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.sums import exponentials, log_sum_exp
from dppjax.model.target import Target


def draw_labels(
    noise: Noise, target: Target, state: State
) -> tuple[Float[Array, "slot n"], Float[Array, ""]]:
    """The labels as indicators, and the log likelihood with the labels summed out."""
    scores, joint = target.log_terms(state)
    terms, top = exponentials(joint)
    # The inverse CDF takes one uniform a row. Written out, the running sum is a single pass over the rows.
    running = list(accumulate(terms))
    threshold = noise.uniform(top.shape) * running[-1]
    labels = stored(sum((total < threshold).astype(jnp.int32) for total in running))
    log_likelihood = target.rows.total(top + jnp.log(running[-1]) - log_sum_exp(scores))
    return jnp.where(jnp.arange(len(joint))[:, None] == labels, target.rows.present, 0), log_likelihood
