"""Normal components: their likelihood, the prior of their covariances and slopes, and its updates."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dppjax.numerics.densities import log_matrix_normal, log_normal_rows, log_scale_mixture
from dppjax.numerics.linalg import log_det_triangular, over_columns, product, transpose
from dppjax.numerics.noise import Noise
from dppjax.numerics.student import Student
from dppjax.numerics.sums import masked, over_rows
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
        location, slopes, whitener, *_ = components
        return log_normal_rows(rows.y, rows.x, location, slopes, whitener, self.log_blur(whitener))

    def log_blur(self, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack"]:
        return -(whitener**2 * self.rounding).sum((-2, -1)) / 2

    def covariance_law(
        self, state: State, count: Float[Array, "*stack"] | int = 0, scatter: Array | int = 0
    ) -> Wishart:
        """The prior of Σ, or its posterior given rows with that count and scatter."""
        shape, scale = self._prior(state)
        return Wishart.of(shape + count / 2, scale + scatter, self.diagonal)

    def fit(self, state: State, y: Float[Array, "d n"], members: Float[Array, " n"]) -> tuple[Array, Wishart]:
        """The mean of some rows, and the posterior of Σ given them under a flat prior of μ and no slopes."""
        count = members.sum()
        mean = over_rows(y, members) / jnp.maximum(count, 1)
        centred = y - mean[:, None]
        scatter = over_columns(centred * members, centred) + count * jnp.diag(self.rounding)
        return mean, self.covariance_law(state, jnp.maximum(count - 1, 0), scatter)

    def student(self, state: State, rows: Rows) -> Student:
        """What a component's rows predict, roughly: it ignores slopes, and takes a few rows' rounding."""
        return Student.of(self.covariance_law(state, 0, 3 * jnp.diag(self.rounding)), rows.y)

    def closeness(self, state: State) -> Float[Array, ""]:
        """Roughly the prior precision of a component's log variance, given its other columns."""
        return self._df(self._prior(state)[0]) / 2 - (not self.diagonal) * (len(self.scale) - 1) / 4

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
        (_, slopes, whitener, *_), (_, prior) = components, self.slope_law(state)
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
        return self.learn_slope_scale(noise, self._learn_scale(noise, state, occupied), occupied)

    def learn_slope_scale(self, noise: Noise, state: State, given: Bool[Array, " slot"]) -> State:
        if not self.slope_root.size:
            return state
        shape, rate = self._slope_scale_law(state, given)
        return self._with_slope_scale(state, rate * jnp.exp(-noise.log_gamma(shape)))

    def fit_slope_scale(
        self, state: State, given: Bool[Array, " slot"], fits: Components, groups: np.ndarray
    ) -> State:
        """With a λ for each of `fits`: a likely one, given those slots and the fits of its own group."""
        if not self.slope_root.size:
            return state
        shape, rate = self._slope_scale_law(state, given)
        squares = jnp.where(groups, self._slope_squares(fits), 0).sum(-1)
        scales = (rate + squares / 2) / (shape + groups.sum(-1, np.float32) * fits.slopes[0].size / 2)
        return self._with_slope_scale(state, scales[:, None, None])

    def log_without_slope_scale(
        self, state: State, given: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        """What to add to a group's `log_prior`, to have it given those slots with λ summed out."""
        if not self.slope_root.size:
            return 0.0
        squares, size = sum(map(self._slope_squares, group)), len(group) * group[0].slopes[0].size
        scale = state.family["slope_scale"]
        log_given_scale = -(size * jnp.log(scale) + squares / scale) / 2
        log_summed = log_scale_mixture(jnp.asarray(squares), size, *self._slope_scale_law(state, given))
        return jnp.where(self.slope_prior.random, log_summed - log_given_scale, 0)

    def update_given(self, noise: Noise, state: State, evidence: Evidence) -> State:
        """An exact draw of (Σ, γ) given the labels and μ."""
        law = self.covariance_law(state, evidence.n_rows, evidence.scatter_at(state.components.location))
        return self._draw_given(noise, state, evidence, law)

    def report(self, state: State) -> dict[str, Array]:
        return state.family

    def _prior(self, state: State) -> tuple[Float[Array, ""], Float[Array, "d d"]]:
        """a₀ and Ψ."""
        learnt = jnp.diag(2 * state.family["variance_scale"])
        return self.shape, jnp.where(self.scale_prior.random, learnt, self.scale)

    def _slope_squares(self, components: Components) -> Float[Array, "*stack"]:
        whitened = product(product(self.slope_whitener, components.slopes), transpose(components.whitener))
        return (whitened**2).sum((-2, -1))

    def _slope_scale_law(self, state: State, given: Bool[Array, " slot"]) -> tuple[Array, Array]:
        """The shape and scale of λ's inverse gamma law, given the slopes of those slots."""
        squares = masked(given, self._slope_squares(state.components), 0).sum()
        size = given.sum().astype(squares.dtype) * state.components.slopes[0].size
        return self.slope_prior.shape + size / 2, self.slope_prior.rate + squares / 2

    def _with_slope_scale(self, state: State, scale: Array) -> State:
        scale = jnp.where(self.slope_prior.random, scale, state.family["slope_scale"])
        return state.with_own("family", slope_scale=scale)

    def _df(self, shape: Float[Array, ""]) -> Float[Array, ""]:
        return 2 * shape + (0 if self.diagonal else len(self.scale) - 1)

    def _learn_scale(self, noise: Noise, state: State, occupied: Bool[Array, " slot"]) -> State:
        prior, whitener = self.scale_prior, state.components.whitener
        shape = prior.shape + occupied.sum().astype(whitener.dtype) * self._df(self.shape) / 2
        rates = prior.rate + masked(occupied, (whitener**2).sum(-2), 0).sum(0)
        scale = jnp.maximum(jnp.exp(noise.log_gamma(jnp.full_like(rates, shape))) / rates, 1e-20)
        scale = jnp.where(prior.random, scale, state.family["variance_scale"])
        return state.with_own("family", variance_scale=scale)

    def _draw_given(self, noise: Noise, state: State, evidence: Evidence, law: Wishart) -> State:
        whitener = law.draw(noise, state.active.shape)
        slopes = evidence.draw_slopes(noise, state.components.location, whitener)
        # Rounding can spoil a nearly singular scatter matrix.
        finite = jnp.isfinite(whitener.sum((1, 2)) + slopes.sum((1, 2)))
        return select(finite, state.with_components(whitener=whitener, slopes=slopes), state)
