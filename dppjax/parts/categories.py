"""Categorical responses, which are independent given the component and have Dirichlet shares."""

from dataclasses import field

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics import linalg, shares
from dppjax.numerics.densities import lgamma
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.rows import Rows

Counts = Float[Array, "*stack level"]
LogOdds = Float[Array, "*stack odds"]


@pytree
class Categories:
    """Densities are those of the log odds, so a Dirichlet(a) has Π p^a / B(a). It may have no columns."""

    concentration: Float[Array, ""]
    sizes: shares.Sizes = field(metadata={"static": True})

    def log_densities(self, rows: Rows, log_odds: LogOdds) -> Float[Array, "*stack n"] | float:
        if not self.sizes:
            return 0.0
        return linalg.combine(shares.to_log_shares(log_odds, self.sizes, jnp), rows.levels)

    def counts(self, rows: Rows, members: Float[Array, "*stack n"]) -> Counts:
        return linalg.over_columns(members, rows.levels) if self.sizes else members[..., :0]

    def draw(self, noise: Noise, counts: Counts) -> LogOdds:
        """From the posterior given those counts."""
        if not self.sizes:
            return counts
        return shares.to_log_odds(noise.log_gamma(self.concentration + counts), self.sizes)

    def typical(self, counts: Counts) -> LogOdds:
        return shares.to_log_odds(jnp.log(self.concentration + counts), self.sizes) if self.sizes else counts

    def log_density(self, log_odds: LogOdds, counts: Counts | None = None) -> Float[Array, "*stack"] | float:
        """Of the posterior given those counts, or of the prior."""
        if not self.sizes:
            return 0.0
        shapes = self.concentration + (
            jnp.zeros(sum(self.sizes), log_odds.dtype) if counts is None else counts
        )
        totals = jnp.where(shares.membership(self.sizes), shapes[..., None, :], 0).sum(-1)
        log_beta = lgamma(shapes).sum(-1) - lgamma(totals).sum(-1)
        return (shapes * shares.to_log_shares(log_odds, self.sizes, jnp)).sum(-1) - log_beta
