"""What some rows say of a normal component's location, slopes and covariance."""

from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import densities, linalg
from dppjax.numerics.linalg import product, row_products, transpose
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.state import Components
from dppjax.parts.units import Units


@pytree
class SufficientStatistics:
    """The likelihood of some rows times the prior of γ, as a quadratic form about its peak.

    With γ summed out, μ has the likelihood N(location, Σ / information).
    """

    n_rows: Float[Array, "*stack"]
    information: Float[Array, "*stack"]
    location: Float[Array, "*stack d"]
    scatter: Float[Array, "*stack d d"]
    slopes: Float[Array, "*stack p d"]
    slope_pull: Float[Array, "*stack p"]  # how the best γ moves with μ
    slope_whitener: Float[Array, "*stack p p"]  # of γ's precision given μ
    diagonal: bool = field(default=False, metadata={"static": True})  # whether Σ is

    @classmethod
    def of(
        cls,
        sums: Float[Array, "slot 1+d+p 1+d+p"],
        near: Components,
        slope_prior: Float[Array, "p p"],
        anchor: float,
    ) -> "SufficientStatistics":
        """From the `cross_products`. `slope_prior` is the whitener of γ's prior.

        Sums are taken about the means of `near`, which changes nothing but their rounding error. `anchor` is
        the weight of an extra row at the origin, for proposals that must be proper with no rows at all.
        """
        p, count = near.slopes.shape[-2], sums[:, 0, 0]
        if anchor:
            extra = jnp.hstack([jnp.ones_like(count)[:, None], -near.location, 0 * near.slopes[..., 0]])
            sums += anchor * extra[:, :, None] * extra[:, None, :]
        slope_whitener, gains = jnp.zeros_like(sums[:, :0, :0]), sums[:, :0]
        if p:
            # γ's prior acts as p more rows. Regressing x out leaves the sums for (1, residual).
            stacked = jnp.broadcast_to(slope_prior, (len(count), p, p))
            extra = jnp.concatenate([0 * stacked[..., :1], -product(slope_prior, near.slopes), stacked], -1)
            sums += product(transpose(extra), extra)
            slope_whitener = linalg.whitener(sums[:, -p:, -p:])
            explained = product(slope_whitener, sums[:, -p:, :-p])
            gains = product(transpose(slope_whitener), explained)
            sums = sums[:, :-p, :-p] - product(transpose(explained), explained)
        information = jnp.maximum(sums[:, 0, 0], 1e-10)
        offset = sums[:, 0, 1:] / information[:, None]
        scatter = sums[:, 1:, 1:] - sums[:, 0, 1:, None] * offset[:, None, :]
        slopes = near.slopes + gains[..., 1:] - gains[..., :1] * offset[:, None, :]
        return cls(
            count, information, near.location + offset, scatter, slopes, -gains[..., 0], slope_whitener
        )

    def scatter_at(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack d d"]:
        offset = location - self.location
        return self.scatter + self.information[..., None, None] * offset[..., :, None] * offset[..., None, :]

    def slopes_at(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack p d"]:
        return self.slopes + self.slope_pull[..., None] * (location - self.location)[..., None, :]

    def draw_slopes(
        self, noise: Noise, location: Float[Array, "*stack d"], whitener: Float[Array, "*stack d d"]
    ) -> Float[Array, "*stack p d"]:
        return self.slopes_at(location) + noise.matrix_normal(transpose(self.slope_whitener), whitener)

    def location_law(
        self, whitener: Float[Array, "slot d d"], centre: Float[Array, " d"], spread: Float[Array, " d"]
    ) -> tuple[Float[Array, "slot d"], Float[Array, "slot d d"]]:
        """The mean of μ given Σ under the prior N(centre, spread²), and a root of its covariance."""
        of_row = whitener**2 if self.diagonal else product(transpose(whitener), whitener)
        precision = self.information[:, None, None] * of_row + jnp.diag(spread**-2)
        root = transpose(linalg.whitener(precision, self.diagonal))
        pull = (centre - self.location) / spread**2
        return self.location + linalg.apply(root, linalg.apply(transpose(root), pull)), root


def cross_products(
    units: Units, shares: Float[Array, "slot n"], near: Components
) -> Float[Array, "slot 1+d+p 1+d+p"]:
    """Σ share · vvᵀ for v = (1, residual, x)."""
    residuals = densities.residuals(units.y, units.x, near.location, near.slopes)
    if residuals.shape[1] + len(units.x) == 1:
        count, first, second = (units.add_up(shares * residuals[:, 0] ** power) for power in range(3))
        return jnp.stack([count, first, first, second], -1).reshape(-1, 2, 2)
    # The right-hand factor is the data, which all components share. That makes two large products of many
    # small ones, and rounding costs the sums no more than it has cost y.
    one_x = jnp.concatenate([jnp.ones_like(units.present)[None], units.x])
    of_x = row_products(shares[:, None], one_x, one_x)
    of_residuals = row_products(shares[:, None], residuals, jnp.concatenate([one_x, units.y]))
    mixed, with_y = jnp.split(of_residuals, [len(one_x)], -1)
    squares = with_y - product(mixed, jnp.concatenate([near.location[:, None], near.slopes], 1))
    sums = jnp.block([[of_x, transpose(mixed)], [mixed, (squares + transpose(squares)) / 2]])
    order = np.r_[0, len(one_x) : sums.shape[-1], 1 : len(one_x)]
    return sums[:, order][:, :, order] if len(units.x) else sums
