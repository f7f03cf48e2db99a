"""Categorical responses whose shares have a Dirichlet prior."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.model.priors import Dirichlet
from dppjax.numerics import shares
from dppjax.numerics.densities import lgamma
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.families.discrete import Counts, Discrete, Values, build_discrete


@pytree
class Categories(Discrete):
    """Densities are those of the log odds, so a Dirichlet(a) has Π p^a / B(a)."""

    concentration: Float[Any, ""]
    sizes: shares.Sizes = field(metadata={"static": True})
    name = "log_odds"

    @property
    def size(self) -> int:
        return sum(self.sizes) - len(self.sizes)

    def log_shares(self, values: Values, xp: Any) -> Float[Array, "*stack level"]:
        return shares.to_log_shares(values, self.sizes, xp)

    def draw_given(self, noise: Noise, counts: Counts) -> Values:
        return shares.to_log_odds(noise.log_gamma(self.concentration + counts), self.sizes)

    def log_posterior(self, values: Values, counts: Counts) -> Float[Array, "*stack"]:
        shapes = self.concentration + counts
        totals = jnp.where(shares.membership(self.sizes), shapes[..., None, :], 0).sum(-1)
        log_beta = lgamma(shapes).sum(-1) - lgamma(totals).sum(-1)
        return (shapes * self.log_shares(values, jnp)).sum(-1) - log_beta

    def typical(self, counts: Counts) -> Values:
        return shares.to_log_odds(jnp.log(self.concentration + counts), self.sizes)


@build_discrete.register
def _build(prior: Dirichlet, levels: Any) -> Discrete:
    return Categories(prior.concentration, tuple(map(len, levels)))
