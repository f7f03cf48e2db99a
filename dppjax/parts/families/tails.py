"""Student's tails. A row's precision is its component's times a weight u ~ Gamma(ν/2, ν/2)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax.model.priors import LEAST_LEARNT_DF
from dppjax.numerics import elliptical
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import total
from dppjax.numerics.trees import pytree
from dppjax.parts.roles import Hyperprior
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, State
from dppjax.parts.units import Labels, Units

WIDEST_STEP = 2.0  # of log(ν - 2), which suits the prior alone

BySet = Float[Array, "set n"]
Weigh = Callable[[Any, Units, BySet, BySet, Float[Array, ""]], BySet]
"""From noise, rows, their shares, their squared distances and ν: the shares times their weights."""


@pytree
class StudentTails:
    """All components have the same ν, which is the `df` in the family's state."""

    df: Float[Array, ""]  # if it is not random
    prior: Hyperprior  # of ν - 2

    def first_df(self, generator: Generator) -> Any:
        drawn = LEAST_LEARNT_DF + generator.gamma(self.prior.shape) / self.prior.rate
        return drawn if self.prior.random else self.df

    def update_given(
        self,
        noise: Noise,
        state: State,
        units: Units,
        labels: Shares,
        squares: Callable[[Units, Components], Array],
    ) -> State:
        """Move ν with the weights summed out."""
        df, d = state.family["df"], len(units.y)
        excess = jnp.where(self.prior.random, df - LEAST_LEARNT_DF, 1)
        log_factor = WIDEST_STEP * (d * units.n_observations) ** (-noise.uniform() / 2) * noise.normal()
        proposed = LEAST_LEARNT_DF + excess * jnp.exp(log_factor)

        def log_gains(
            _: None, units: Units, labels: Labels, components: Components, given: tuple[()]
        ) -> Array:
            # In ν's own type, since all rows would share the rounding of the constants.
            held = _held(units, labels, squares(units, components))[0].astype(df.dtype)
            log_old, log_new = (elliptical.log_kernel(held, d, own, jnp) for own in (df, proposed))
            return units.add_up(labels * (log_new - log_old).astype(labels.dtype))

        log_gain = labels.sum(units, log_gains, state.components).sum()
        # The prior's ratio includes the Jacobian.
        log_prior_ratio = self.prior.shape * log_factor - self.prior.rate * (proposed - df)
        accepted = self.prior.random & (proposed > LEAST_LEARNT_DF) & noise.accept(log_gain + log_prior_ratio)
        return state.with_own("family", df=jnp.where(accepted, proposed, df))


def drawn_weights(noise: Noise, units: Units, labels: Labels, squares: BySet, df: Float[Array, ""]) -> BySet:
    """The sum of u over each slot's copies of each row."""
    squares, counts = _held(units, labels, squares)
    return jnp.where(labels > 0, draw_weights(noise, df, squares, len(units.y), jnp.maximum(counts, 1)), 0)


def mean_weights(_: None, units: Units, shares: BySet, squares: BySet, df: Float[Array, ""]) -> BySet:
    return shares * jnp.where(squares > 0, (df + len(units.y)) / (df + squares), 1)


def _held(
    units: Units, labels: Labels, squares: BySet
) -> tuple[Float[Array, "#set n"], Float[Array, "#set n"]]:
    """The squares where a slot holds a row, and its copies of it. If rows count 1, each has a single slot."""
    squares = jnp.where(labels > 0, squares, 0)
    return (total(squares)[None], units.present[None]) if units.counts.bound == 1 else (squares, labels)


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
