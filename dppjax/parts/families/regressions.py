"""Columns that each have a linear predictor, with the coordinates of a centre, a spread and the slopes."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax.numerics import linalg, sets
from dppjax.numerics.trees import select
from dppjax.parts.families.scoring import (
    LONGEST_STEP,
    Coordinates,
    Laplace,
    Scoring,
    as_components,
    log_factor,
)
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Scales, State
from dppjax.parts.units import Units

CENTRE, SPREAD = 0, 1
ByCell = Float[Array, "*stack column n"]


class Cells(NamedTuple):
    """A family's features. A blank has 0 in all."""

    y: Float[Any, "column n"]
    is_seen: Float[Any, "column n"]
    offset: Float[Any, "column n"]  # of the predictor
    constant: Float[Any, "column n"]  # of the log density

    @classmethod
    def of(cls, features: Float[Any, "feature n"]) -> "Cells":
        return cls(*features.reshape(4, -1, features.shape[-1]))

    def features(self) -> Float[np.ndarray, "unit feature"]:
        return np.vstack([np.where(self.is_seen, own, 0) for own in self]).T


class Scored(NamedTuple):
    """Sums over some units. Derivatives are in the predictor's coefficients, and in the log spread."""

    log_likelihood: Float[Array, "set column"]
    score: Float[Array, "set column term"]
    information: Float[Array, "set column term*term"]
    spread_score: Float[Array, "set column"]
    spread_information: Float[Array, "set column"]


class Regressions(Scoring):
    slope_scale: Float[Array, ""]

    @abstractmethod
    def centre(self, coordinate: Float[Any, "*stack column"], xp: Any) -> Float[Any, "*stack column"]: ...

    @abstractmethod
    def log_spread(self, coordinate: Float[Any, "*stack column"], xp: Any) -> Float[Any, "*stack column"]: ...

    @abstractmethod
    def log_kernel(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> ByCell: ...

    @abstractmethod
    def information(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> tuple[ByCell, ByCell]:
        """Roughly Fisher's, about each of the two."""

    @abstractmethod
    def shift(self, step: Float[Array, "set column"]) -> Float[Array, "set column"]:
        """The change of the predictor that a step of scoring calls for."""

    @abstractmethod
    def linear(self, cells: Cells, xp: Any) -> list[Float[Any, "column n"]]:
        """The terms whose sums `rough` takes."""

    @abstractmethod
    def rough(self, sums: Float[Any, "term set column"], xp: Any) -> tuple[Any, Any]:
        """The coordinates of the centre and of the spread, by moments."""

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        cells, own = self._cells(units), sets.at_units(self._natural(components.parameters[self.name]))
        terms = cells.is_seen * self.log_kernel(cells, *_at_rows(own, units.x))
        return sets.over_cells(terms) + cells.constant.sum(0)

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return {self.name: (len(self._cells(units).y), 2 + len(units.x))}

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """Each slot takes the values of a unit: the one at its location, if there are normal columns."""
        distances = ((units.y - state.components.location[..., None]) ** 2).sum(1)
        rows = np.where(
            units.present > 0, distances + 1e-6 * generator.random(distances.shape), np.inf
        ).argmin(1)
        values = generator.normal(0, 0.01, state.components.parameters[self.name].shape)
        values[..., CENTRE] += self.rough(np.stack(self.linear(self._cells(units), np))[..., rows].mT, np)[0]
        return state.with_components(**{self.name: values})

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        own, ones = self._natural(components.parameters[self.name])[..., None], jnp.ones((1, 1), float)
        at_mean = _at_rows(own, units.averages.x[:, None])
        variances = 1 / (self.information(Cells(ones, ones, 0 * ones, ones), *at_mean)[0][..., 0] + 1e-6)
        apart = at_mean[0][:, None, :, 0] - at_mean[0][None, ..., 0]
        squares = 2 - 2 * jnp.cos(apart) if self.is_circular else apart**2
        return (squares / (variances[:, None] + variances[None])).mean(-1)

    def slopes_for_user(
        self, components: Components, scales: Scales, xp: Any
    ) -> Float[Any, "*stack covariate column"]:
        slopes = self.slope_scale * components.parameters[self.name][..., 2:]
        return xp.einsum("cp,...dp->...cd", scales.slope_map, slopes)

    def entries(self, units: Units) -> int:
        return len(self._cells(units).y)

    def _cells(self, units: Units) -> Cells:
        return Cells.of(units.features[self.name])

    def _natural(self, values: Coordinates) -> Coordinates:
        """The predictor's intercept, the log spread, and the slopes."""
        first = self.centre(values[..., CENTRE], jnp), self.log_spread(values[..., SPREAD], jnp)
        return jnp.concatenate([jnp.stack(first, -1), self.slope_scale * values[..., 2:]], -1)

    def _fitted(self, units: Units, shares: Shares, near: Coordinates) -> Laplace:
        def add_up(_: None, units: Units, shares: Array, unused: Components, family: Regressions) -> Array:
            return linalg.over_columns(shares, jnp.concatenate(family.linear(family._cells(units), jnp)))

        sums = shares.sum(units, add_up, as_components(near), self).reshape(len(near), -1, near.shape[1])
        first = near.at[..., :2].set(jnp.stack(self.rough(sums.swapaxes(0, 1), jnp), -1))
        return self._stepped(units, shares, select((near == 0).all((1, 2)), first, near), False)[1]

    def _scored(self, units: Units, shares: Shares, natural: Coordinates, is_sole: bool) -> Scored:
        def add_up(_: None, units: Units, shares: Array, own: Components, family: Regressions) -> Scored:
            cells, values = family._cells(units), sets.at_units(own.values, shares if is_sole else None)
            at = jnp.broadcast_arrays(*_at_rows(values, units.x), cells.y)[:2]
            log_terms, pull = jax.vjp(lambda *at: family.log_kernel(cells, *at), *at)
            scores, information = pull(jnp.ones_like(log_terms)), family.information(cells, *at)
            ones = jnp.ones_like(units.present)[None]
            design = jnp.concatenate([ones, units.x])

            def total(terms: ByCell, columns: Array = ones) -> Array:
                return sets.totals(
                    jnp.where(cells.is_seen > 0, terms, 0)[..., None, :] * columns, shares, is_sole
                )

            pairs = (design[:, None] * design).reshape(-1, design.shape[-1])
            of_spread = total(scores[1])[..., 0], total(information[1])[..., 0]
            return Scored(
                total(log_terms)[..., 0], total(scores[0], design), total(information[0], pairs), *of_spread
            )

        return shares.sum(units, add_up, as_components(natural), self)

    def _stepped(
        self, units: Units, shares: Shares, values: Coordinates, is_sole: bool
    ) -> tuple[Array, Laplace]:
        natural, rates = jax.jvp(self._natural, (values,), (jnp.ones_like(values),))
        sums, size = self._scored(units, shares, natural, is_sole), values.shape[-1]
        of_terms = sums.information.reshape(*values.shape[:-1], size - 1, -1)
        order = np.r_[0, size - 1, 1 : size - 1]
        information = (
            jnp.pad(of_terms, [(0, 0), (0, 0), (0, 1), (0, 1)]).at[..., -1, -1].set(sums.spread_information)
        )
        precision = information[..., order, :][..., order] * rates[..., None] * rates[..., None, :]
        score = jnp.concatenate([sums.score, sums.spread_score[..., None]], -1)[..., order] * rates
        step, precision, whitener = self._with_prior(values, score, precision)
        step *= rates

        # A long step is taken on the scale on which it is exact, about the set's own mean covariates.
        moments = of_terms / (of_terms[..., :1, :1] + 1e-20)
        turn, mean_x = step[..., 2:], moments[..., 0, 1:]
        at_mean = (mean_x * turn).sum(-1)
        variance = (turn[..., None] * moments[..., 1:, 1:] * turn[..., None, :]).sum((-2, -1)) - at_mean**2
        share = jax.lax.rsqrt(jnp.maximum(variance, 1))
        first = self.shift(step[..., CENTRE] + at_mean) - share * at_mean, log_factor(step[..., SPREAD])
        step = jnp.concatenate([jnp.stack(first, -1), share[..., None] * turn], -1) / jnp.where(
            rates == 0, 1, rates
        )
        return sums.log_likelihood, Laplace(
            self, values + step.clip(-LONGEST_STEP, LONGEST_STEP), precision, whitener
        )


def _at_rows(
    natural: Float[Array, "*stack column coordinate #n"], x: Float[Array, "p n"]
) -> tuple[ByCell, ByCell]:
    """The predictor, without its offset, and the log spread."""
    predictor = sum((natural[..., 2 + j, :] * own for j, own in enumerate(x)), natural[..., CENTRE, :])
    return predictor, natural[..., SPREAD, :]
