"""The law of the categorical columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.model.priors import Dirichlet
from dppjax.numerics.shares import Sizes, indicators
from dppjax.posterior.arrays import TINY, draw_level
from dppjax.posterior.laws.law import Covariates, Index, Law, Moments, Pair, Parameters, Terms, build_law


@dataclass(frozen=True)
class Categorical(Law):
    """Its one parameter has the `shares` of each column's levels in turn."""

    sizes: Sizes
    is_numeric = False

    @property
    def n_parameters(self) -> int:
        return sum(self.sizes) - len(self.sizes)

    def for_draws(self) -> Parameters:
        return {"category_shares": self.parameters["shares"]}

    @property
    def moments(self) -> Moments:
        """Of the levels' indicators."""
        shares = self.parameters["shares"]
        return Moments(shares, shares * (1 - shares), shares[:, :, None][:, :, :0])

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        return log_factors + indicators(observed.y, self.sizes) @ self._log_shares

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        shape = np.broadcast(slots, draws).shape
        return np.stack([draw_level(own[slots, :, draws], generator.random(shape)) for own in self._each], -1)

    def fill(
        self, slots: Index, draws: Index, weights: Float[np.ndarray, "term row"], x: Covariates
    ) -> np.ndarray:
        return np.transpose([(weights.T @ own[slots, :, draws]).argmax(axis=1) for own in self._each])

    def margin(self, own: list[int]) -> Self:
        columns, sizes = (tuple(values[j] for j in own) for values in (self.columns, self.sizes))
        return type(self)({"shares": np.concatenate([self._each[j] for j in own], axis=1)}, columns, sizes)

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        roots = np.sqrt(self.parameters["shares"])
        coefficients = np.add.reduceat(
            roots[pair[0]] * roots[pair[1]], np.cumsum([0, *self.sizes[:-1]]), axis=1
        )
        return -np.log(coefficients + TINY).sum(axis=1)

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        counts = (chances @ indicators(y, self.sizes))[..., None] + prior_rows * first.parameters["shares"]
        return replace(
            self, parameters={"shares": counts / (chances.sum(axis=1) + prior_rows)[:, None, None]}
        )

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        counts = (counts := indicators(y, self.sizes).sum(axis=0))[counts > 0]
        return counts @ np.log(counts / len(y)) - (len(counts) - self.width) / 2

    @cached_property
    def _each(self) -> list[Float[np.ndarray, "slot level draw"]]:
        return np.split(self.parameters["shares"], np.cumsum(self.sizes[:-1], dtype=int), axis=1)

    @cached_property
    def _log_shares(self) -> Float[np.ndarray, "slot level draw"]:
        return np.log(np.maximum(self.parameters["shares"], np.finfo(float).tiny))


@build_law.register
def _build(prior: Dirichlet, parameters: Parameters, view: View, covariates: tuple[int, ...]) -> Law:
    sizes, first = view.n_levels, view.given.d
    return Categorical(
        {"shares": parameters["category_shares"]}, tuple(range(first, first + len(sizes))), sizes
    )
