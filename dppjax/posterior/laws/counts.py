"""The negative binomial law of the counts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.model.priors import NegativeBinomial
from dppjax.numerics import counts, unimodal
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
    covering,
)

_N_STEPS = 8  # of scoring, for a single law
_MOST_MEAN = 1e18  # that NumPy can draw


@dataclass(frozen=True)
class Counts(Linked):
    """Its centres are the log rates, and its spreads the dispersions."""

    exposures: tuple[int | None, ...]  # columns of x, which are not centred
    most: tuple[float, ...]  # of the log rates
    names = "log_rates", "dispersions", "rate_slopes"

    @cached_property
    def moments(self) -> Moments:
        """Of the log rates. The variance is roughly that of a count's log."""
        own = self.parameters
        return Moments(own["centres"], own["spreads"] + 1 / (1 + np.exp(own["centres"])), own["slopes"])

    def margin(self, own: list[int]) -> Self:
        exposures, most = tuple(self.exposures[j] for j in own), tuple(self.most[j] for j in own)
        return replace(super().margin(own), exposures=exposures, most=most)

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        means = self._means_at(x)
        for j, column in enumerate(observed.y.T):
            is_count = (column >= 0) & (column % 1 == 0)
            y, rows = np.where(is_count, column, 0), np.arange(len(column))
            if means.shape[2] == 1:  # most counts repeat
                y, rows = np.unique(y, return_inverse=True)
            terms = counts.log_kernel(y[:, None], means[:, j], self.parameters["spreads"][:, j, None], np)
            terms = (terms + counts.log_constant(y)[:, None])[:, rows]
            terms[:, ~is_count] = np.where(np.isnan(column[~is_count]), 0, -1e30)[:, None]
            log_factors = log_factors + terms
        return log_factors

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        means = np.exp(self.predictors_of(slots, draws, x).clip(-50, self.most)) * self._exposures_at(x)
        dispersions = np.broadcast_to(self.parameters["spreads"][slots, :, draws], means.shape)
        return 1.0 * generator.poisson(
            (means * generator.gamma(1 / dispersions, dispersions)).clip(0, _MOST_MEAN)
        )

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        means = self._means_at(x)
        return np.array([means, means + means**2 * (1 + self.parameters["spreads"][:, :, None])])

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return np.rint(values).clip(0)

    def grid(self, values: Float[np.ndarray, " row"], n_points: int) -> Float[np.ndarray, " point"]:
        return np.unique(
            self.nearest(covering(values, np.ptp(values) / 4 + np.sqrt(values.max()) + 1, n_points))
        )

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        means = np.broadcast_to(self._means_at(x)[slots, 0, :, draws], (len(slots), len(x)))
        return _Pooled(means, self.parameters["spreads"][slots, :, draws])

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        """In closed form at a common dispersion, and as for normals in the rest."""
        means, spreads = (
            [values[own] for own in pair]
            for values in (self._means_at(x)[..., 0], self.parameters["spreads"])
        )
        common = (np.minimum(*spreads) if same_size else sum(spreads) / 2) + 1e-8 / (1 + sum(means))
        one, other = (np.arcsinh(np.sqrt(own * common)) for own in means)
        found = np.log1p(2 * np.sinh((one - other) / 2) ** 2) / common
        if not same_size:
            one, other = (1 + np.sqrt(means[0] * means[1]) * own for own in spreads)
            found += np.log((one + other) / (2 * np.sqrt(one * other))) / 2
        return found.sum(axis=1)

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        """By weighted moments. The slopes stay."""
        means, spreads = self._means_at(x)[..., 0], self.parameters["spreads"]
        weights = chances[:, None] / (1 + means * spreads)
        expected = (weights * means).sum(axis=2)
        anchor = prior_rows * expected / (chances.sum(axis=1, keepdims=True) + TINY) + TINY
        before = np.exp(first.parameters["centres"] - self.parameters["centres"])[..., 0]
        factors = ((weights * y.T).sum(axis=2) + anchor * before) / (expected + anchor)
        means = means * factors[..., None]
        weights = chances[:, None] / (1 + means * spreads) ** 2
        found = (weights * ((y.T - means) ** 2 - means)).sum(axis=2) / (
            (weights * means**2).sum(axis=2) + TINY
        )
        trust = 1 / (1 + prior_rows / (chances.sum(axis=1, keepdims=True) + TINY))
        spreads = trust * found.clip(0) + (1 - trust) * first.parameters["spreads"][..., 0]
        return self.with_shifts(np.log(factors), spreads + counts.LEAST_DISPERSION)

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        """One regression for each column. Its quantile residuals may then follow any law with one peak."""
        design = np.column_stack([np.ones(len(y)), terms / (terms.std(axis=0) + TINY**0.1)])
        means, dispersions = _regression(y, design, np.broadcast_to(self._exposures_at(x), y.shape))
        log_chances = counts.log_kernel(y, means, dispersions, np) + counts.log_constant(y)
        above = _above(y, means, dispersions) + np.random.default_rng(0).random(y.shape) * np.exp(log_chances)
        residuals = scipy.special.ndtri(above.clip(1e-12, 1 - 1e-12))
        gain = -self.width * (2 + terms.shape[1]) / 2
        if len(y) > self.width + unimodal.SPARE_ROWS:
            of_normal = -(residuals**2 + np.log(2 * np.pi)).sum() / 2
            gain = max(
                gain,
                unimodal.log_likelihood(residuals, x[:, :0]) - of_normal - self.width * terms.shape[1] / 2,
            )
        return log_chances.sum() + gain

    def _exposures_at(self, x: Float[np.ndarray, "*stack covariate"]) -> Any:
        if all(j is None for j in self.exposures):
            return np.ones((1, self.width))
        return np.stack([np.ones(x.shape[:-1]) if j is None else x[..., j] for j in self.exposures], -1)

    def _means_at(self, x: Covariates) -> Float[np.ndarray, "slot column #row draw"]:
        rates = np.exp(self.predictors(x).clip(-50, np.array(self.most)[:, None, None]))
        return rates * self._exposures_at(x).T[..., None]


@dataclass(frozen=True)
class _Pooled(Pooled):
    means: Float[np.ndarray, "term row"]
    dispersions: Float[np.ndarray, "term 1"]
    is_whole = True

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        return replace(self, means=self.means[:, rows])

    def bracket(self, level: float) -> tuple[Any, Any]:
        """By Cantelli's inequality."""
        sds, odds = np.sqrt(self.means + self.dispersions * self.means**2), np.sqrt(level / (1 - level))
        return np.floor(self.means - sds / odds).clip(0), np.ceil(self.means + sds * odds)

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        above = _above(values, self.means, self.dispersions)
        return above if is_upper else 1 - above, 0 * above


def _above(y: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """P(Y > y). A floor on the dispersion, which adds a millionth to the variance, keeps the digits."""
    excess = np.maximum(means * dispersions, 1e-6 * means / (1 + means))
    return scipy.special.betainc(y + 1, means / excess, excess / (1 + excess))


def _regression(
    y: Float[np.ndarray, "row column"], design: Float[np.ndarray, "row term"], exposures: np.ndarray
) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, " column"]]:
    """The means by scoring, and the dispersions by moments."""
    means, dispersions = exposures * (y.sum(axis=0) + 0.1) / exposures.sum(axis=0), np.ones(y.shape[1])
    for _ in range(_N_STEPS):
        weights = 1 / (1 + means * dispersions)
        information = (design.T * (weights * means).T[:, None]) @ design + np.eye(design.shape[1])
        change = (
            design @ np.linalg.solve(information, ((weights * (y - means)).T @ design)[..., None])[..., 0].T
        )
        means = means * np.exp(change / np.maximum(np.abs(change).max(axis=0) / 2, 1))
        found = (weights**2 * ((y - means) ** 2 - means)).sum(axis=0) / ((weights * means) ** 2).sum(axis=0)
        dispersions = np.maximum(found, counts.LEAST_DISPERSION)
    return means, dispersions


@build_law.register
def _build(prior: NegativeBinomial, parameters: Parameters, view: View, covariates: tuple[int, ...]) -> Law:
    own = Counts.own(parameters)
    most = np.log(np.atleast_2d(prior.window)[:, 1]) + counts.MOST_GROWTH
    return Counts(
        own, view.places(prior.columns), covariates, view.exposure_places(prior.columns), tuple(most)
    )
