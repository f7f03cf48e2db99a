"""Student's tails. A row's precision is its component's times a weight u ~ Gamma(ν/2, ν/2)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.model.priors import LEAST_LEARNT_DF
from dppjax.numerics import elliptical
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import total
from dppjax.numerics.trees import pytree
from dppjax.parts.roles import Hyperprior
from dppjax.parts.rows import Labels, Rows
from dppjax.parts.state import State

WIDEST_STEP = 2.0  # of log(ν - 2), which suits the prior alone


@pytree
class StudentTails:
    """All components have the same ν, which is the `df` in the family's state."""

    df: Float[Array, ""]  # if it is not random
    prior: Hyperprior  # of ν - 2

    def start(self, noise: Noise, state: State) -> State:
        drawn = LEAST_LEARNT_DF + jnp.exp(noise.log_gamma(self.prior.shape)) / self.prior.rate
        return state.with_own("family", df=jnp.where(self.prior.random, drawn, self.df))

    def update_given(
        self, noise: Noise, state: State, rows: Rows, labels: Labels, squares: Float[Array, "slot n"]
    ) -> tuple[State, Float[Array, "slot n"]]:
        """Move ν with the weights summed out. Then draw their sum over each slot's copies of each row."""
        d, is_single = len(rows.y), rows.counts.tier == 1
        squares, counts = jnp.where(labels > 0, squares, 0), labels
        if is_single:  # only one slot holds any of a row
            squares, counts = total(squares)[None], rows.present[None]

        df, n = state.family["df"], rows.present.sum()
        excess = jnp.where(self.prior.random, df - LEAST_LEARNT_DF, 1)
        log_factor = WIDEST_STEP * (d * n) ** (-noise.uniform() / 2) * noise.normal()
        proposed = LEAST_LEARNT_DF + excess * jnp.exp(log_factor)
        log_old, log_new = (elliptical.log_kernel(squares, d, own, jnp) for own in (df, proposed))
        log_gain = rows.add_up(counts * (log_new - log_old)).sum()
        # The prior's ratio includes the Jacobian.
        log_prior_ratio = self.prior.shape * log_factor - self.prior.rate * (proposed - df)
        accepted = self.prior.random & (proposed > LEAST_LEARNT_DF) & noise.accept(log_gain + log_prior_ratio)
        df = jnp.where(accepted, proposed, df)

        weights = draw_weights(noise, df, squares, d, jnp.maximum(counts, 1))
        return state.with_own("family", df=df), jnp.where(labels > 0, weights, 0)


def draw_weights(
    noise: Noise,
    df: Float[Array, ""],
    squares: Float[Array, "*stack"],
    size: Array | int,
    counts: Array | int = 1,
) -> Float[Array, "*stack"]:
    """The sum of u over so many observations, each at that squared distance in `size` dimensions."""
    shape = jnp.broadcast_to(counts * (df + size) / 2, squares.shape)
    return jnp.exp(noise.log_gamma(shape)) * 2 / (df + squares)
