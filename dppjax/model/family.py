"""The prior of a normal component's covariance and slopes, and what rows add to it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dppjax.fusion import stored
from dppjax.model import linalg
from dppjax.model.linalg import product, transpose
from dppjax.model.noise import Noise
from dppjax.model.rows import Rows
from dppjax.model.state import Components, State
from dppjax.model.wishart import Wishart


class Hyperprior(NamedTuple):
    """A gamma law on a scale or its inverse. If it is not `random`, the scale stays where it starts."""

    random: Bool[Any, ""]
    shape: Float[Any, ""]
    rate: Float[Any, "..."]


class Evidence(NamedTuple):
    """The likelihood of some rows times the prior of γ, as a quadratic form about its peak."""

    n_rows: Float[Array, "*stack"]
    information: Float[
        Array, "*stack"
    ]  # with γ summed out, μ has the likelihood N(location, Σ / information)
    location: Float[Array, "*stack d"]
    scatter: Float[Array, "*stack d d"]
    slopes: Float[Array, "*stack p d"]
    slope_pull: Float[Array, "*stack p"]  # how the best γ moves with μ
    slope_whitener: Float[Array, "*stack p p"]  # of γ's precision given μ

    def scatter_at(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack d d"]:
        offset = location - self.location
        return self.scatter + self.information[..., None, None] * offset[..., :, None] * offset[..., None, :]

    def slopes_at(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack p d"]:
        return self.slopes + self.slope_pull[..., None] * (location - self.location)[..., None, :]

    def draw_slopes(
        self, noise: Noise, location: Float[Array, "*stack d"], whitener: Float[Array, "*stack d d"]
    ) -> Float[Array, "*stack p d"]:
        return self.slopes_at(location) + _matrix_normal(noise, transpose(self.slope_whitener), whitener)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalFamily:
    """Σ ~ InverseWishart(2a₀ + d - 1, Ψ) and γ | Σ ~ N(0, λΛ₀ ⊗ Σ), with Ψ = 2·diag(b₀) if b₀ is random."""

    shape: Float[Array, ""]
    scale: Float[Array, "d d"]
    scale_prior: Hyperprior  # of b₀
    slope_root: Float[Array, "p p"]  # of Λ₀, lower triangular
    slope_whitener: Float[Array, "p p"]  # its inverse
    slope_prior: Hyperprior  # of 1 / λ
    diagonal: bool = field(metadata={"static": True})

    def covariance_law(
        self,
        state: State,
        count: Float[Array, "*stack"] | int = 0,
        scatter: Float[Array, "*stack d d"] | int = 0,
    ) -> Wishart:
        """The prior of Σ, or its posterior given rows with that count and scatter."""
        scale = jnp.where(self.scale_prior.random, jnp.diag(2 * state.variance_scale), self.scale)
        return Wishart.of(self.shape + count / 2, scale + scatter, self.diagonal)

    def draw(
        self, noise: Noise, state: State, stack: tuple[int, ...]
    ) -> tuple[Float[Array, "*stack p d"], Float[Array, "*stack d d"]]:
        """Slopes and whiteners from the prior."""
        whitener = self.covariance_law(state).draw(noise, stack)
        return _matrix_normal(noise, self.slope_root * jnp.sqrt(state.slope_scale), whitener), whitener

    def log_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        slope_whitener = self.slope_whitener * jax.lax.rsqrt(state.slope_scale)
        log_slopes = log_matrix_normal(
            product(slope_whitener, components.slopes),
            linalg.log_det_triangular(slope_whitener),
            components.whitener,
        )
        return self.covariance_law(state).log_density(components.whitener) + log_slopes

    def evidence(
        self, state: State, rows: Rows, shares: Float[Array, "slot n"], near: Components, anchor: float = 0.0
    ) -> Evidence:
        """What the rows say of each component, when each row counts for its share.

        Sums are taken about the means of `near`, which changes nothing but their rounding error. `anchor` is
        the weight of an extra row at the origin, for proposals that must be proper with no rows at all.
        """
        p = len(rows.x)
        sums = _cross_products(rows, shares, near)
        count = sums[:, 0, 0]
        if anchor:
            extra = jnp.concatenate(
                [jnp.ones_like(count)[:, None], -near.location, 0 * near.slopes[..., 0]], -1
            )
            sums += anchor * extra[:, :, None] * extra[:, None, :]
        slope_whitener, gains = jnp.zeros_like(sums[:, :0, :0]), sums[:, :0]
        if p:
            # γ's prior acts as p more rows. Regressing x out leaves the sums for (1, residual).
            prior = self.slope_whitener * jax.lax.rsqrt(state.slope_scale)
            stacked = jnp.broadcast_to(prior, (len(count), p, p))
            extra = jnp.concatenate([0 * stacked[..., :1], -product(prior, near.slopes), stacked], -1)
            sums += product(transpose(extra), extra)
            slope_whitener = linalg.whitener(sums[:, -p:, -p:])
            explained = product(slope_whitener, sums[:, -p:, :-p])
            gains = product(transpose(slope_whitener), explained)
            sums = sums[:, :-p, :-p] - product(transpose(explained), explained)
        information = jnp.maximum(sums[:, 0, 0], 1e-10)
        offset = sums[:, 0, 1:] / information[:, None]
        scatter = sums[:, 1:, 1:] - sums[:, 0, 1:, None] * offset[:, None, :]
        return Evidence(
            n_rows=count,
            information=information,
            location=near.location + offset,
            scatter=scatter + count[:, None, None] * jnp.diag(rows.rounding),
            slopes=near.slopes + gains[..., 1:] - gains[..., :1] * offset[:, None, :],
            slope_pull=-gains[..., 0],
            slope_whitener=slope_whitener,
        )


def log_matrix_normal(
    row_whitened: Float[Array, "*stack p d"],
    log_det_rows: Float[Array, "*#stack"],
    whitener: Float[Array, "*stack d d"],
) -> Float[Array, "*stack"]:
    """log N(M | 0, U ⊗ Σ), given U^(-1/2)·M and log det U^(-1/2)."""
    p, d = row_whitened.shape[-2:]
    if p == 0:
        return jnp.zeros((), whitener.dtype)
    squares = (product(row_whitened, transpose(whitener)) ** 2).sum((-2, -1))
    return (
        d * log_det_rows
        + p * linalg.log_det_triangular(whitener)
        - (squares + p * d * math.log(2 * math.pi)) / 2
    )


def _matrix_normal(
    noise: Noise, row_root: Float[Array, "*#stack p p"], whitener: Float[Array, "*stack d d"]
) -> Float[Array, "*stack p d"]:
    shape = (*whitener.shape[:-2], row_root.shape[-1], whitener.shape[-1])
    if row_root.shape[-1] == 0:
        return jnp.zeros(shape, whitener.dtype)
    return product(product(row_root, noise.normal(shape)), transpose(linalg.invert_triangular(whitener)))


def _cross_products(
    rows: Rows, shares: Float[Array, "slot n"], near: Components
) -> Float[Array, "slot 1+d+p 1+d+p"]:
    """Σ share · vvᵀ for v = (1, residual, x)."""
    residuals = rows.residuals(near)
    if residuals.shape[1] + len(rows.x) == 1:
        count, first, second = map(
            rows.total, (shares, shares * residuals[:, 0], shares * residuals[:, 0] ** 2)
        )
        return jnp.stack([count, first, first, second], -1).reshape(-1, 2, 2)
    # The right-hand factor is the data, which all components share. That makes two large products of many
    # small ones, and rounding costs the sums no more than it has cost y.
    one_x = jnp.concatenate([rows.present[None], rows.x])
    shares, size = stored(shares)[:, None], len(one_x)
    of_x = stored(shares * one_x) @ one_x.T
    of_residuals = stored(shares * residuals) @ jnp.concatenate([one_x, rows.y]).T
    mixed = of_residuals[..., :size]
    squares = of_residuals[..., size:] - product(
        mixed, jnp.concatenate([near.location[:, None], near.slopes], 1)
    )
    sums = jnp.block([[of_x, transpose(mixed)], [mixed, (squares + transpose(squares)) / 2]])
    order = np.r_[0, size : sums.shape[-1], 1:size]
    return sums[:, order][:, :, order]
