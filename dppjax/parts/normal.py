"""Normal components: their likelihood, the prior of their covariances and slopes, and its updates."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.numerics.densities import log_matrix_normal, log_normal_rows
from dppjax.numerics.linalg import log_det_triangular, product, transpose
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import masked
from dppjax.numerics.trees import pytree, select
from dppjax.numerics.wishart import Wishart
from dppjax.parts.evidence import Evidence
from dppjax.parts.roles import Hyperprior, Part
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State


@pytree
class NormalFamily(Part):
    """Σ ~ InverseWishart(2a₀ + d - 1, Ψ) and γ | Σ ~ N(0, λΛ₀ ⊗ Σ), with Ψ = 2·diag(b₀) if b₀ is random.

    Its state is `variance_scale`, b₀, and with slopes `slope_scale`, λ.
    """

    shape: Float[Array, ""]
    scale: Float[Array, "d d"]
    scale_prior: Hyperprior  # of b₀
    slope_root: Float[Array, "p p"]  # of Λ₀, lower triangular
    slope_whitener: Float[Array, "p p"]  # its inverse
    slope_prior: Hyperprior  # of 1 / λ
    rounding: Float[Array, " d"]  # the variance of the error that rounding y has made
    diagonal: bool = field(metadata={"static": True})

    def log_densities(self, rows: Rows, components: Components) -> Float[Array, "*stack n"]:
        """log N(y | μ + γᵀx, Σ), averaged over the rounding error. That keeps it bounded as Σ shrinks."""
        location, slopes, whitener, _ = components
        blur = (whitener**2 * self.rounding).sum((-2, -1))
        return log_normal_rows(rows.y, rows.x, location, slopes, whitener, -blur / 2)

    def covariance_law(
        self, state: State, count: Float[Array, "*stack"] | int = 0, scatter: Array | int = 0
    ) -> Wishart:
        """The prior of Σ, or its posterior given rows with that count and scatter."""
        scale = jnp.where(self.scale_prior.random, jnp.diag(2 * state.family["variance_scale"]), self.scale)
        return Wishart.of(self.shape + count / 2, scale + scatter, self.diagonal)

    def slope_law(self, state: State) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        """The root of λΛ₀, and its inverse."""
        scale = state.family.get("slope_scale", 1.0)
        return self.slope_root * jnp.sqrt(scale), self.slope_whitener * jax.lax.rsqrt(scale)

    def draw(
        self, noise: Noise, state: State, stack: tuple[int, ...]
    ) -> tuple[Float[Array, "*stack p d"], Float[Array, "*stack d d"]]:
        """Slopes and whiteners from the prior."""
        whitener = self.covariance_law(state).draw(noise, stack)
        return noise.matrix_normal(self.slope_law(state)[0], whitener), whitener

    def log_prior(self, state: State, components: Components) -> Float[Array, "*stack"]:
        (_, slopes, whitener, _), (_, prior) = components, self.slope_law(state)
        log_slopes = log_matrix_normal(product(prior, slopes), log_det_triangular(prior), whitener)
        return self.covariance_law(state).log_density(whitener) + log_slopes

    def evidence(
        self, state: State, rows: Rows, shares: Float[Array, "slot n"], near: Components, anchor: float = 0.0
    ) -> Evidence:
        found = Evidence.of(rows, shares, near, self.slope_law(state)[1], anchor)
        scatter = found.scatter + found.n_rows[:, None, None] * jnp.diag(self.rounding)
        return replace(found, scatter=scatter, diagonal=self.diagonal)

    def start(self, noise: Noise, rows: Rows, state: State) -> State:
        """One diagonal covariance for all: that of the rows about their nearest location."""
        squares = (rows.y - state.components.location[..., None]) ** 2
        nearest = masked(state.active, squares.sum(1), jnp.inf).argmin(0)
        scatter = rows.total(jnp.take_along_axis(squares, nearest[None, None], 0)[0])
        variance = (scatter + jnp.diag(self.scale)) / (rows.present.sum() + 2 * self.shape) + self.rounding
        scale = jnp.where(self.scale_prior.random, self.shape * variance, jnp.diag(self.scale) / 2)
        own = {"variance_scale": scale} | ({"slope_scale": jnp.ones((), scale.dtype)} if len(rows.x) else {})
        whitener = jnp.broadcast_to(jnp.diag(jax.lax.rsqrt(variance)), state.components.whitener.shape)
        return state.with_components(whitener=whitener)._replace(family=own)

    def update_scales(self, noise: Noise, state: State, occupied: Bool[Array, " slot"]) -> State:
        """Gibbs steps for b₀ and λ. Empty components are summed out, so `update_given` must follow."""
        _, slopes, whitener, _ = state.components
        (p, d), k = slopes.shape[1:], occupied.sum().astype(whitener.dtype)
        half_df = self.shape + (0 if self.diagonal else (d - 1) / 2)
        shapes = [self.scale_prior.shape + k * half_df] * d + [self.slope_prior.shape + k * p * d / 2] * bool(
            p
        )
        gammas = jnp.exp(noise.log_gamma(jnp.stack(shapes)))

        precisions = masked(occupied, (whitener**2).sum(-2), 0).sum(0)
        scale = jnp.maximum(gammas[:d] / (self.scale_prior.rate + precisions), 1e-20)
        own = {"variance_scale": jnp.where(self.scale_prior.random, scale, state.family["variance_scale"])}
        if p:
            squares = (product(product(self.slope_whitener, slopes), transpose(whitener)) ** 2).sum((1, 2))
            scale = (self.slope_prior.rate + masked(occupied, squares, 0).sum() / 2) / gammas[d]
            own["slope_scale"] = jnp.where(self.slope_prior.random, scale, state.family["slope_scale"])
        return state._replace(family=own)

    def update_given(self, noise: Noise, state: State, evidence: Evidence) -> State:
        """An exact draw of (Σ, γ) given the labels and μ."""
        location = state.components.location
        law = self.covariance_law(state, evidence.n_rows, evidence.scatter_at(location))
        whitener = law.draw(noise, state.active.shape)
        slopes = evidence.draw_slopes(noise, location, whitener)
        # Rounding can spoil a nearly singular scatter matrix.
        finite = jnp.isfinite(whitener.sum((1, 2)) + slopes.sum((1, 2)))
        return select(finite, state.with_components(whitener=whitener, slopes=slopes), state)

    def report(self, state: State) -> dict[str, Array]:
        return state.family
