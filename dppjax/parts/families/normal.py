"""Normal and Student components: their likelihood, their covariances and slopes, and their updates."""

from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.random import Generator

from dppjax.numerics import linalg
from dppjax.numerics.densities import log_elliptical, log_matrix_normal, log_scale_mixture, squared_distances
from dppjax.numerics.host import invert_lower
from dppjax.numerics.linalg import (
    apply,
    combine,
    invert_triangular,
    log_det_triangular,
    over_columns,
    product,
    transpose,
)
from dppjax.numerics.noise import Noise
from dppjax.numerics.student import Student
from dppjax.numerics.sums import masked, over_rows
from dppjax.numerics.trees import pytree, select
from dppjax.numerics.wishart import Wishart
from dppjax.parts.families.tails import StudentTails, Weigh, drawn_weights, mean_weights
from dppjax.parts.family import Family, Proposer, Setting, Stack
from dppjax.parts.roles import Hyperprior, Locations
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State, Tally
from dppjax.parts.statistics import SufficientStatistics, cross_products
from dppjax.parts.units import Units

ANCHOR = 0.01  # rows' worth of pull on a fitted location, which keeps its proposal proper


@pytree
class Conjugate(Proposer):
    """The posterior of (μ, γ, Σ) under a flat prior of μ."""

    statistics: SufficientStatistics
    covariance: Wishart

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        statistics, whitener = self.statistics, self.covariance.draw(noise, stack)
        location = (
            statistics.location + _spread(noise, whitener) * jax.lax.rsqrt(statistics.information)[:, None]
        )
        return {
            "location": location,
            "slopes": statistics.draw_slopes(noise, location, whitener),
            "whitener": whitener,
        }

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        statistics, whitener = self.statistics, components.whitener
        log_location = _log_location(components, statistics.location, jnp.sqrt(statistics.information))
        slope_root = linalg.transpose(linalg.invert_triangular(statistics.slope_whitener))
        offset = linalg.product(slope_root, components.slopes - statistics.slopes_at(components.location))
        log_slopes = log_matrix_normal(offset, linalg.log_det_triangular(slope_root), whitener)
        return self.covariance.log_density(whitener) + log_location + log_slopes

    def typical(self) -> Fields:
        statistics = self.statistics
        return {
            "location": statistics.location,
            "slopes": statistics.slopes,
            "whitener": self.covariance.typical(),
        }


@pytree
class OfFew(Proposer):
    """The same for one component with no slopes. With no rows it is the prior."""

    count: Float[Array, ""]
    mean: Float[Array, " d"]
    covariance: Wishart
    locations: Locations

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        whitener = self.covariance.draw(noise, stack)
        near = self.mean + _spread(noise, whitener) / self._root
        location = jnp.where(self.count > 0, near, self.locations.draw_base(noise.uniform(near.shape)))
        return {"location": location, "slopes": whitener[..., :0, :], "whitener": whitener}

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        log_near = _log_location(components, self.mean, self._root)
        log_location = jnp.where(self.count > 0, log_near, self.locations.log_base(components.location))
        return self.covariance.log_density(components.whitener) + log_location

    def typical(self) -> Fields:
        whitener = self.covariance.typical()
        return {"location": self.mean, "slopes": whitener[:0], "whitener": whitener}

    @property
    def _root(self) -> Float[Array, ""]:
        return jnp.sqrt(jnp.maximum(self.count, 1))


def _spread(noise: Noise, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack d"]:
    return linalg.apply(linalg.invert_triangular(whitener), noise.normal(whitener.shape[:-1]))


def _log_location(components: Components, mean: Array, root: Array) -> Float[Array, "*stack"]:
    """log N(μ | mean, Σ / root²)."""
    offset = root[..., None, None] * (components.location - mean)[..., None, :]
    return log_matrix_normal(offset, jnp.log(root), components.whitener)


@pytree
class NormalFamily(Family):
    """Σ ~ InverseWishart(2a₀ + d - 1, Ψ) and γ | Σ ~ N(0, λΛ₀ ⊗ Σ), with Ψ = 2·diag(b₀) if b₀ is random.

    Its parameters are the `slopes`, γ - γ₀, and the `whitener`, L⁻¹ for Σ = LLᵀ. Its state is
    `variance_scale`, b₀, and with slopes `slope_scale`, λ. With `tails`, Σ is Student's scale matrix.
    """

    shape: Float[Array, ""]
    scale: Float[Array, "d d"]
    scale_prior: Hyperprior  # of b₀
    slope_root: Float[Array, "p p"]  # of Λ₀, lower triangular
    slope_whitener: Float[Array, "p p"]  # its inverse
    slope_prior: Hyperprior  # of 1 / λ
    rounding: Float[Array, " d"]  # the variance of the error that rounding y has made
    tails: StudentTails | None
    diagonal: bool = field(metadata={"static": True})

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        squares, log_height = self.squares(units, components), self.log_height(components.whitener)
        return log_elliptical(squares, log_height, len(units.y), self.df(state))

    def squares(self, units: Units, components: Components) -> Float[Array, "*stack n"]:
        return squared_distances(
            units.y, units.x, components.location, components.slopes, components.whitener
        )

    def df(self, state: State) -> Float[Array, ""] | None:
        return state.family.get("df")

    def log_height(self, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack"]:
        return log_det_triangular(whitener) + self.log_blur(whitener)

    def log_blur(self, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack"]:
        """What the log density loses on average to the rounding error. That keeps it bounded as Σ shrinks."""
        return -(whitener**2 * self.rounding).sum((-2, -1)) / 2

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return {"slopes": (len(units.x), len(units.y)), "whitener": (len(units.y), len(units.y))}

    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        whitener = self.covariance_law(state).draw(noise, stack)
        return {"slopes": noise.matrix_normal(self.slope_law(state)[0], whitener), "whitener": whitener}

    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]:
        whitener, (_, prior) = components.whitener, self.slope_law(state)
        log_slopes = log_matrix_normal(product(prior, components.slopes), log_det_triangular(prior), whitener)
        return self.covariance_law(state).log_density(whitener) + log_slopes

    def covariance_law(
        self, state: State, count: Float[Array, "*stack"] | int = 0, scatter: Array | int = 0
    ) -> Wishart:
        """The prior of Σ, or its posterior given rows with that count and scatter."""
        shape, scale = self.covariance_prior(state)
        return Wishart.of(shape + count / 2, scale + scatter, self.diagonal)

    def slope_law(self, state: State) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        """The root of λΛ₀, and its inverse."""
        scale = state.family.get("slope_scale", 1.0)
        return self.slope_root * jnp.sqrt(scale), self.slope_whitener * jax.lax.rsqrt(scale)

    def statistics(
        self,
        state: State,
        units: Units,
        near: Components,
        shares: Shares,
        weigh: Weigh | None = None,
        noise: Noise | None = None,
        anchor: float = 0.0,
    ) -> SufficientStatistics:
        """Under Student's tails the rows are counted by their shares, and summed as `weigh` weighs those."""

        def add_up(noise: Any, units: Units, shares: Array, near: Components, df: Array) -> Array:
            weighted = weigh(noise, units, shares, self.squares(units, near), df) if weigh else shares
            return cross_products(units, weighted, near)

        near = units.rounded(near)
        sums = shares.sum(units, add_up, near, self.df(state), noise)
        found = SufficientStatistics.of(sums, near, self.slope_law(state)[1], anchor)
        n_rows = shares.counts if weigh else found.n_rows
        scatter = found.scatter + n_rows[:, None, None] * jnp.diag(self.rounding)
        return replace(found, n_rows=n_rows, scatter=scatter, diagonal=self.diagonal)

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """One diagonal covariance for all: that of the rows about their nearest location."""
        squares = (units.y - state.components.location[state.active, :, None]) ** 2
        scatter = np.take_along_axis(squares, squares.sum(1).argmin(0)[None, None], 0)[0] @ units.present
        variance = (scatter + np.diag(self.scale)) / (units.present.sum() + 2 * self.shape) + self.rounding
        own = {
            "variance_scale": self.shape * variance if self.scale_prior.random else np.diag(self.scale) / 2
        }
        own |= {"slope_scale": 1.0} if len(units.x) else {}
        own |= {"df": self.tails.first_df(generator)} if self.tails else {}
        whitener = np.broadcast_to(np.diag(variance**-0.5), state.components.whitener.shape)
        return state.with_components(whitener=whitener).with_own("family", **own)

    def update_given(
        self, noise: Noise, state: State, units: Units, labels: Shares, locations: Locations
    ) -> tuple[State, Tally]:
        """Σ and γ go last, because the steps before them sum them out: for b₀ and λ, the empty slots' own."""
        occupied = labels.counts > 0
        if self.tails:
            state = self.tails.update_given(noise, state, units, labels, self.squares)
        state = self._learn_slope_scale(noise, self._learn_scale(noise, state, occupied), occupied)
        drawn = (drawn_weights, noise) if self.tails else ()
        statistics = self.statistics(state, units, state.components, labels, *drawn)
        state, tally = locations.update_given(noise, state, statistics)
        return self.update_covariances(noise, state, statistics), tally

    def update_covariances(self, noise: Noise, state: State, statistics: SufficientStatistics) -> State:
        """An exact draw of (Σ, γ) given the labels and μ."""
        law = self.covariance_law(state, statistics.n_rows, statistics.scatter_at(state.components.location))
        return self._draw_given(noise, state, statistics, law)

    def report(self, state: State) -> dict[str, Array]:
        return state.family

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        root = scales.unit[:, None] * (invert_lower if xp is np else invert_triangular)(components.whitener)
        slopes = xp.einsum("cp,...pd->...cd", scales.slope_map, components.slopes)
        covariances = root @ root.mT if len(scales.unit) > 1 else root**2
        return {
            "locations": scales.origin + scales.unit * components.location,
            "slopes": scales.slope_mean + slopes * scales.unit,
            "covariances": covariances,
        }

    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        """Under Student's tails it is a step of EM, on rows that count for what they tell of a location."""
        d, df, weigh = len(units.y), self.df(state), None
        if df is not None:
            shares = shares.trusted(jnp.full_like(shares.counts, (df + d) / (df + d + 2)))
            weigh = mean_weights
        state = self._fit_slope_scale(state, setting)
        statistics = self.statistics(state, units, setting.near, shares, weigh, anchor=ANCHOR)
        return Conjugate(statistics, self.covariance_law(state, statistics.n_rows, statistics.scatter))

    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        return OfFew(units.present.sum(), *self._fit_plainly(state, units.y, units.present), locations)

    def whitened(self, state: State, units: Units, members: Float[Array, " n"]) -> Float[Array, "d n"]:
        """The members' responses, with mean 0 and about unit covariance; 0 for the other rows."""
        mean, law = self._fit_plainly(state, units.y, members)
        return combine(law.typical(), (units.y - mean[:, None]) * members)

    def predictor(self, state: State, units: Units) -> Student:
        """What a component's rows predict, roughly: it ignores slopes, and takes a few rows' rounding."""
        return Student.of(self.covariance_law(state, 0, 3 * jnp.diag(self.rounding)), units.y)

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        means = components.location + apply(transpose(components.slopes), units.averages.x)
        spreads = 1 / (components.whitener**2).sum(-2)
        return ((means[:, None] - means[None]) ** 2 / (spreads[:, None] + spreads[None])).mean(-1)

    def redraw(self, noise: Noise, state: State) -> State:
        return self._learn_slope_scale(noise, state, state.active)

    def log_summed_out(
        self, state: State, kept: Bool[Array, " slot"], group: list[Components]
    ) -> Float[Array, " try"] | float:
        """The two sides of a split may need very different λ."""
        if not self.slope_root.size:
            return 0.0
        squares, size = sum(map(self._slope_squares, group)), len(group) * group[0].slopes[0].size
        scale = state.family["slope_scale"]
        log_given_scale = -(size * jnp.log(scale) + squares / scale) / 2
        log_summed = log_scale_mixture(jnp.asarray(squares), size, *self._slope_scale_law(state, kept))
        return jnp.where(self.slope_prior.random, log_summed - log_given_scale, 0)

    def _fit_plainly(
        self, state: State, y: Float[Array, "d n"], members: Float[Array, " n"]
    ) -> tuple[Array, Wishart]:
        """The mean of some rows, and the posterior of Σ given them under a flat prior of μ and no slopes."""
        count = members.sum()
        mean = over_rows(y, members) / jnp.maximum(count, 1)
        centred = y - mean[:, None]
        scatter = over_columns(centred * members, centred) + count * jnp.diag(self.rounding)
        return mean, self.covariance_law(state, jnp.maximum(count - 1, 0), scatter)

    def _learn_slope_scale(self, noise: Noise, state: State, given: Bool[Array, " slot"]) -> State:
        if not self.slope_root.size:
            return state
        shape, rate = self._slope_scale_law(state, given)
        return self._with_slope_scale(state, rate * jnp.exp(-noise.log_gamma(shape)))

    def _fit_slope_scale(self, state: State, setting: Setting) -> State:
        """With a λ for each set: a likely one, given the kept slots and the fits that go together with it."""
        if not self.slope_root.size:
            return state
        fits, kept, together = setting
        shape, rate = self._slope_scale_law(state, kept)
        squares = jnp.where(together, self._slope_squares(fits), 0).sum(-1)
        scales = (rate + squares / 2) / (shape + together.sum(-1, np.float32) * fits.slopes[0].size / 2)
        return self._with_slope_scale(state, scales[:, None, None])

    def covariance_prior(self, state: State) -> tuple[Float[Array, ""], Float[Array, "d d"]]:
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

    def _draw_given(
        self, noise: Noise, state: State, statistics: SufficientStatistics, law: Wishart
    ) -> State:
        whitener = law.draw(noise, state.active.shape)
        slopes = statistics.draw_slopes(noise, state.components.location, whitener)
        # Rounding can spoil a nearly singular scatter matrix.
        finite = jnp.isfinite(whitener.sum((1, 2)) + slopes.sum((1, 2)))
        return select(finite, state.with_components(whitener=whitener, slopes=slopes), state)
