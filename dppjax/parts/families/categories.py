"""Categorical responses whose shares have a Dirichlet prior."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.data import View
from dppjax.model.priors import Dirichlet
from dppjax.numerics import shares
from dppjax.numerics.densities import lgamma
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.families.exponential import Exponential, Sums, Values, build_family
from dppjax.parts.state import Components, Fields, Scales
from dppjax.parts.units import Units


@pytree
class Categories(Exponential):
    """Densities are those of the log odds, so a Dirichlet(a) has Π p^a / B(a)."""

    concentration: Float[Any, ""]
    sizes: shares.Sizes = field(metadata={"static": True})
    name = "log_odds"

    def size(self, n_features: int) -> int:
        return n_features - len(self.sizes)

    def natural(self, values: Values) -> Float[Array, "*stack level"]:
        return shares.to_log_shares(values, self.sizes, jnp)

    def draw_given(self, noise: Noise, sums: Sums) -> Values:
        return shares.to_log_odds(noise.log_gamma(self.concentration + sums), self.sizes)

    def log_posterior(self, values: Values, sums: Sums) -> Float[Array, "*stack"]:
        shapes = self.concentration + sums
        totals = shares.by_column(shapes, self.sizes, 0, jnp).sum(-2)
        log_beta = lgamma(shapes).sum(-1) - lgamma(totals).sum(-1)
        return (shapes * self.natural(values)).sum(-1) - log_beta

    def typical(self, sums: Sums) -> Values:
        return shares.to_log_odds(jnp.log(self.concentration + sums), self.sizes)

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        return {"category_shares": xp.exp(shares.to_log_shares(components.log_odds, self.sizes, xp))}

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        """From Hellinger's distance."""
        roots = jnp.exp(self.natural(components.log_odds) / 2)
        return 2 * ((roots[:, None] - roots[None]) ** 2).sum(-1)


@build_family.register
def _build(prior: Dirichlet, view: View) -> tuple[Exponential, Any]:
    sizes = view.n_levels
    return Categories(prior.concentration, sizes), shares.indicators(
        view.observed.codes[:, : len(sizes)], sizes
    )
