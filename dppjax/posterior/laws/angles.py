"""Von Mises's law of the angles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.model.priors import VonMises
from dppjax.numerics import unimodal
from dppjax.posterior.arrays import TINY
from dppjax.posterior.laws.law import (
    Covariates,
    Index,
    Law,
    Linked,
    Moments,
    Pair,
    Parameters,
    Pooled,
    Terms,
    build_law,
)


@dataclass(frozen=True)
class Angles(Linked):
    """Its centres are in radians, and its spreads are the concentrations."""

    periods: tuple[float, ...]
    starts: tuple[float, ...]  # of the turns in which answers lie
    steps: tuple[float, ...]  # to which the angles were rounded
    names = "directions", "concentrations", "direction_slopes"

    @cached_property
    def moments(self) -> Moments:
        own, unit = self.parameters, self._unit[:, None]
        return Moments(own["centres"] * unit, unit**2 / own["spreads"], own["slopes"] * unit[..., None])

    def margin(self, own: list[int]) -> Self:
        chosen = {name: tuple(getattr(self, name)[j] for j in own) for name in ("periods", "starts", "steps")}
        return replace(super().margin(own), **chosen)  # type: ignore[arg-type]

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        y, concentrations = (observed.y / self._unit).T[..., None], self.parameters["spreads"][:, :, None]
        log_peaks = -np.log(scipy.special.i0e(concentrations) * np.array(self.periods)[:, None, None])
        terms = log_peaks - 2 * concentrations * np.sin((y - self.predictors(x)) / 2) ** 2
        return log_factors + np.where(np.isnan(y), 0, terms).sum(axis=1)

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        radians = generator.vonmises(
            self.predictors_of(slots, draws, x), self.parameters["spreads"][slots, :, draws]
        )
        return self.nearest(radians * self._unit)

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        """Of the cosine and the sine."""
        directions = self.predictors(x)
        return (
            np.array([np.cos(directions), np.sin(directions)])
            * _length(self.parameters["spreads"])[:, :, None]
        )

    def mean_and_sd(self, raw: Float[np.ndarray, "2 *stack column"]) -> tuple[np.ndarray, np.ndarray]:
        """The mean direction, and the circular standard deviation."""
        sds = np.sqrt(-2 * np.log(np.hypot(*raw).clip(TINY, 1)))
        return self.nearest(np.arctan2(raw[1], raw[0]) * self._unit), sds * self._unit

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self.starts + (values - self.starts) % self.periods

    def grid(self, values: Float[np.ndarray, " row"], n_points: int) -> Float[np.ndarray, " point"]:
        return self.starts[0] + np.linspace(0, self.periods[0], n_points)

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        directions = np.broadcast_to(self.predictors(x)[slots, 0, :, draws], (len(slots), len(x)))
        return _Pooled(self, directions, self.parameters["spreads"][slots, :, draws], np.zeros(len(x)))

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        one, other = (self.parameters["spreads"][own] for own in pair)
        one, other = (np.maximum(one, other),) * 2 if same_size else (one, other)
        apart = np.subtract(*(self.predictors(x)[own, ..., 0] for own in pair))
        between = np.abs(one + other * np.exp(1j * apart)) / 2
        return np.maximum((_log_i0(one) + _log_i0(other)) / 2 - _log_i0(between), 0).sum(axis=1)

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        """The slopes stay."""
        residuals = (
            np.exp(1j * ((y / self._unit).T - first.predictors(x)[..., 0]))
            * np.sinc(np.divide(self.steps, self.periods))[:, None]
        )
        resultants = (chances[:, None] * residuals).sum(axis=2) + prior_rows * _length(
            first.parameters["spreads"][..., 0]
        )
        lengths = np.abs(resultants) / (chances.sum(axis=1, keepdims=True) + prior_rows)
        return first.with_shifts(
            np.angle(resultants), lengths * (2 - lengths**2) / np.maximum(1 - lengths**2, 1e-12)
        )

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        """With the circle cut opposite the mean direction, once the best component's slopes are taken off."""
        y = y + self.steps * (np.random.default_rng(0).random(y.shape) - 0.5)
        turns = np.exp(1j * ((y / self._unit).T - self.predictors(x)[..., 0]))
        best = turns[np.abs(turns.sum(axis=2)).argmax(axis=0), np.arange(self.width)].T
        return unimodal.log_likelihood(np.angle(best / best.sum(axis=0)) * self._unit, terms)

    @property
    def _unit(self) -> Float[np.ndarray, " column"]:
        """A radian."""
        return np.array(self.periods) / (2 * np.pi)


@dataclass(frozen=True)
class _Pooled(Pooled):
    """Quantiles run round the circle from the point opposite the mixture's mean direction."""

    law: Angles
    directions: Float[np.ndarray, "term row"]
    concentrations: Float[np.ndarray, "term 1"]
    cut: Float[np.ndarray, " row"]

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        return replace(self, directions=self.directions[:, rows], cut=self.cut[rows])

    def among(self, pools: Sequence[tuple[Float[np.ndarray, "term row"], Any]]) -> Self:
        mean = sum(
            (weights * _length(own.concentrations) * np.exp(1j * own.directions)).sum(axis=0)
            for weights, own in pools
        )
        return replace(self, cut=self.law.nearest(np.angle(mean) * self.law._unit) - self.law.periods[0] / 2)

    def bracket(self, level: float) -> tuple[Any, Any]:
        return self.cut, self.cut + self.law.periods[0]

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        unit, concentrations = self.law._unit, self.concentrations
        end, start = (own / unit - self.directions for own in (values, self.cut))
        below = scipy.stats.vonmises.cdf(end, concentrations) - scipy.stats.vonmises.cdf(
            start, concentrations
        )
        heights = (
            np.exp(concentrations * (np.cos(end) - 1)) / scipy.special.i0e(concentrations) / self.law.periods
        )
        return 1 - below if is_upper else below, heights


def _length(concentrations: np.ndarray) -> np.ndarray:
    """The mean of cos(y - μ)."""
    return scipy.special.i1e(concentrations) / scipy.special.i0e(concentrations)


def _log_i0(values: np.ndarray) -> np.ndarray:
    return values + np.log(scipy.special.i0e(values))


@build_law.register
def _build(prior: VonMises, parameters: Parameters, view: View, covariates: tuple[int, ...]) -> Law:
    own, places = Angles.own(parameters), view.places(prior.columns)
    periods = np.array([view.kinds[name].period for name in prior.columns])
    starts = -periods / 2 * (view.given.response[:, list(places)] < 0).any(axis=0)
    steps = np.broadcast_to(prior.resolution, periods.shape)
    return Angles(own, places, covariates, tuple(periods), tuple(starts), tuple(steps))
