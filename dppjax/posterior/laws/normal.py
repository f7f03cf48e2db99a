"""The normal and Student laws of the numeric columns, or of their factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.data.projection import Projection
from dppjax.data.scales import Scale
from dppjax.model.model import Model, covariates_of
from dppjax.numerics import elliptical, unimodal
from dppjax.numerics.host import invert_lower
from dppjax.posterior.arrays import TILE_SIZE, TINY, blocks
from dppjax.posterior.laws.hidden import AtRows
from dppjax.posterior.laws.law import Covariates, Index, Law, Moments, Pair, Parameters, Pooled, Terms


@dataclass(frozen=True)
class Normal(Law):
    """It has `locations`, `slopes` and `covariances`. With Student's `df`, those are scale matrices."""

    origin: Float[np.ndarray, " d"]  # a typical response, subtracted first so that an offset costs no digits
    covariates: tuple[int, ...]  # those that have slopes
    is_diagonal: bool
    projection: Projection | None  # from its cells to its columns
    scales: tuple[Scale | None, ...] = ()  # of its cells. If one has zeros, it has their `zero_shares` too.

    @classmethod
    def of(cls, model: Model, parameters: Parameters, view: View) -> Self:
        own = {
            name: values for name, values in parameters.items() if name in ("locations", "covariances", "df")
        }
        own["slopes"] = parameters["slopes"].swapaxes(1, 2).copy()
        own = cls.with_zero_shares(own, parameters["category_shares"], view) if view.with_zeros else own
        used, is_diagonal = covariates_of(model, view)[0], model.covariance == "diagonal"
        return cls(
            own,
            tuple(view.normal),
            own["locations"][0, :, 0],
            used,
            is_diagonal,
            view.projection,
            view.scale_of * bool(view.scales),
        )

    @staticmethod
    def with_zero_shares(
        own: Parameters, level_shares: Float[np.ndarray, "slot level draw"], view: View
    ) -> Parameters:
        shares = np.zeros_like(own["locations"])
        shares[:, view.with_zeros] = level_shares[:, 1 - 2 * len(view.with_zeros) :: 2]
        return own | {"zero_shares": shares}

    def for_draws(self) -> Parameters:
        own = {name: self.parameters[name] for name in ("locations", "covariances")}
        return own | {"slopes": self.parameters["slopes"].swapaxes(1, 2)}

    @property
    def width(self) -> int:
        return len(self.origin)

    @property
    def n_parameters(self) -> int:
        d = self.width
        return d * (1 + len(self.covariates)) + (d if self.is_diagonal else d * (d + 1) // 2)

    @property
    def df(self) -> Float[np.ndarray, " draw"] | None:
        return self.parameters["df"][0] if "df" in self.parameters else None

    @cached_property
    def moments(self) -> Moments:
        own = self.parameters
        variances = np.einsum("kdds->kds", own["covariances"]) * elliptical.variance_factor(self.df, np)
        return Moments(own["locations"], variances, own["slopes"])

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        """An exact row needs no factorisation of its own, nor do rows that all have the same blanks."""
        if not (is_hidden := np.asarray(observed.is_hidden.any(axis=1))).any():
            return self._exact_log_terms(observed.y, x, log_factors)
        is_seen = observed.has_density[0]
        if (
            is_seen.any()
            and (np.isnan(observed.y) != is_seen).all()
            and (observed.is_hidden != is_seen).all()
        ):
            own = np.flatnonzero(is_seen).tolist()
            return self._margin_of_cells(*own)._exact_log_terms(observed.y[:, own], x, log_factors)
        found, is_exact = log_factors + np.zeros((len(is_hidden), 1)), ~is_hidden
        of_hidden, of_exact = (x if len(x) == 1 else x[rows] for rows in (is_hidden, is_exact))
        hidden = self.at_rows(observed.take(is_hidden), of_hidden)
        found[:, is_hidden] = hidden.log_terms(found[:, is_hidden], n_points)
        if is_exact.any():
            found[:, is_exact] = self._exact_log_terms(observed.y[is_exact], of_exact, found[:, is_exact])
        return found

    def _exact_log_terms(self, y: Float[np.ndarray, "row d"], x: Covariates, log_factors: Terms) -> Terms:
        half_squares, log_peak = self._half_squares(y, x), self._whitening[1]
        if self.df is not None:
            half_squares = elliptical.log_fall(2 * half_squares, self.width, self.df, np)
        return np.subtract(log_factors + log_peak[:, None], half_squares, out=half_squares)

    def at_rows(self, observed: Observed, x: Covariates) -> AtRows:
        """Every component at every row, with the axes (slot, row, draw)."""
        residuals = np.nan_to_num(observed.y.T)[:, None, :, None] - self._means_at(x).swapaxes(0, 1)
        roots, precisions = (own[..., None, :] for own in self._matrices)
        return AtRows(
            observed, residuals, roots, precisions, None if self.df is None else self.df[None, None]
        )

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        means = self._means_of(slots, draws, x)
        noise = np.einsum("...ij,...j->...i", self._roots[slots, draws], generator.normal(size=means.shape))
        if self.df is not None:
            half = self.df[draws] / 2
            noise /= np.sqrt(generator.gamma(half, 1 / half, means.shape[:-1]))[..., None]
        return means + noise

    def draw_hidden(
        self, observed: Observed, x: Covariates, slots: Index, draws: Index, generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row d"]:
        if self.projection:
            return self._draw_scores(observed, x, slots, draws, generator)
        recorded = np.nan_to_num(observed.y)

        def of_copies(slots: Index, draws: Index) -> Float[np.ndarray, "copy row d"]:
            roots, precisions = (own[:, :, slots, draws, None] for own in self._matrices)
            residuals = np.moveaxis(recorded - self._means_of(slots, draws, x), 2, 0)[..., None]
            df = None if self.df is None else self.df[draws, None]
            offsets = np.moveaxis(
                AtRows(observed, residuals, roots, precisions, df).draw(generator)[..., 0], 0, 2
            )
            offsets = np.where(observed.is_interval, offsets.clip(observed.below, observed.above), offsets)
            return recorded + np.where(observed.is_hidden, offsets, 0)

        copies = blocks(len(slots), len(recorded) * self.width**2, 4 * TILE_SIZE)
        return np.concatenate([of_copies(slots[own], draws[own]) for own in copies])

    def margin(self, own: list[int]) -> Self:
        """Of the user's columns, even if it is a law of factors."""
        locations, slopes, covariances = (self.parameters[n] for n in ("locations", "slopes", "covariances"))
        if self.projection:
            origin, loadings = self.projection.means[own], self.projection.loadings[own]
            half = np.einsum("ai,kijs->kajs", loadings, covariances, optimize=True)
            covariances = loadings @ half + self.projection.covariance(np.array(own))[..., None]
            locations = origin[:, None] + loadings @ locations
            slopes = np.einsum("ai,kips->kaps", loadings, slopes)
        else:
            origin, locations, slopes = self.origin[own], locations[:, own], slopes[:, own]
            covariances = covariances[:, own][:, :, own]
        parameters = self.parameters | {"locations": locations, "slopes": slopes, "covariances": covariances}
        if "zero_shares" in parameters:
            parameters["zero_shares"] = parameters["zero_shares"][:, own]
        columns = tuple(self.columns[j] for j in own)
        scales = self.scales and tuple(self.scales[j] for j in own)
        return replace(
            self, parameters=parameters, columns=columns, origin=origin, projection=None, scales=scales
        )

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        means = self._means_at(x)
        return np.array([means, means**2 + self.moments.variances[:, :, None]])

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        scales = np.sqrt(self.parameters["covariances"][slots, 0, :, draws])
        means = np.broadcast_to(self._means_at(x)[slots, 0, :, draws], (len(slots), len(x)))
        return Symmetric(means, scales, None if self.df is None else self.df[draws, None])

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        """With `same_size`, the wider of each pair is first shrunk to the volume of the narrower."""
        counted, covariances = is_seen[..., None], (self._roots @ self._roots.mT)[:, 0]
        one, other = (np.where(counted & counted.mT, covariances[own], np.eye(self.width)) for own in pair)
        if same_size:
            log_sizes = np.linalg.slogdet([one, other])[1] / np.maximum(is_seen.sum(axis=1), 1)
            factors = np.exp(log_sizes.min(axis=0) - log_sizes)[..., None, None]
            one, other = np.where(counted & counted.mT, factors, 1) * [one, other]
        means, pooled = self._means_at(x)[..., 0], (one + other) / 2
        gaps = counted * (means[pair[0]] - means[pair[1]])
        log_dets = np.linalg.slogdet([pooled, one, other])[1]
        of_spreads = log_dets[0] / 2 - log_dets[1] / 4 - log_dets[2] / 4
        return (gaps * np.linalg.solve(pooled, gaps)).sum(axis=1) / 8 + of_spreads[:, None]

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        used, weights, own = list(self.covariates), chances[:, None], dict(first.parameters)
        if self.df is not None:  # a far row tells less
            weights = weights * (self.df + self.width) / (self.df + 2 * self._half_squares(y, x).mT)
        design = np.column_stack([np.ones(len(x)), x[:, used]])
        residuals = np.subtract(y.T, first._means_at(x)[..., 0], order="C")
        anchor = prior_rows * design.T @ design / len(x)
        anchor += 1e-9 * np.diag(np.diag(anchor)) + TINY * np.eye(len(anchor))  # a covariate may be constant
        weighted = weights * design.T
        squares, products = weighted @ design, weighted @ residuals.mT
        shifts = np.linalg.solve(squares + anchor, products)
        explained, totals = shifts.mT @ products, (chances.sum(axis=1) + prior_rows)[:, None, None, None]
        scatters = (
            weights * residuals @ residuals.mT - explained - explained.mT + shifts.mT @ squares @ shifts
        )
        scatters *= np.eye(self.width) if self.is_diagonal else 1
        own["covariances"] = (scatters[..., None] + prior_rows * own["covariances"]) / totals
        own["locations"], own["slopes"] = own["locations"] + shifts[:, 0, :, None], own["slopes"].copy()
        own["slopes"][:, :, used, 0] += shifts[:, 1:].mT
        return replace(self, parameters=own)

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        return unimodal.log_likelihood(y, terms)

    def _means_at(self, x: Covariates) -> Float[np.ndarray, "slot d #row draw"]:
        locations = self.parameters["locations"][:, :, None]
        return locations + x @ self.parameters["slopes"] if self.covariates else locations

    def _means_of(self, slots: Index, draws: Index, x: Any) -> Float[np.ndarray, "*stack d"]:
        means, slopes = (self.parameters[name][slots, ..., draws] for name in ("locations", "slopes"))
        return means + (slopes @ x[..., None])[..., 0] if self.covariates else means

    def _half_squares(self, y: Float[np.ndarray, "row d"], x: Covariates) -> Terms:
        features = [np.ones((len(y), 1)), y - self.origin]
        features += [np.broadcast_to(x, (len(y), x.shape[1]))] if self.covariates else []
        stacked, maps = np.concatenate(features, axis=1), self._whitening[0]
        # A product for each slot and column would be slow with a single draw.
        residuals = stacked @ maps if maps.shape[-1] > 1 else (maps[..., 0] @ stacked.T)[..., None]
        np.square(residuals, out=residuals)
        return residuals[:, 0] if self.width == 1 else residuals.sum(axis=1)

    def _draw_scores(
        self, observed: Observed, x: Covariates, slots: Index, draws: Index, generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row factor"]:
        """They have normal errors alone, and copies of a row that share a component share a factorisation."""
        scores, n_draws = np.tile(observed.y, (len(slots), 1, 1)), self._roots.shape[1]
        for row in np.flatnonzero(observed.has_error.any(axis=1)):
            distinct, which = np.unique(slots[:, row] * n_draws + draws[:, row], return_inverse=True)
            (slot, draw), own = np.divmod(distinct, n_draws), observed.take(np.array([row]))
            means, roots = self._means_of(slot, draw, x[row]), self._roots[slot, draw]
            covariances, normals = roots @ roots.mT, generator.normal(size=(2, *scores[:, row].shape))
            gains = np.linalg.solve(covariances + own.errors, covariances)
            from_prior = means[which] + np.einsum("cij,cj->ci", roots[which], normals[0])
            innovation = own.y - from_prior - normals[1] @ own.error_roots[0]
            scores[:, row] = from_prior + np.einsum("cji,cj->ci", gains[which], innovation)
        return scores

    @cached_property
    def _margin_of_cells(self) -> Callable[..., Self]:
        """The last is kept, for the next tile of rows."""
        plain = replace(self, projection=None)
        return lru_cache(1)(lambda *own: plain.margin(list(own)))

    @cached_property
    def _roots(self) -> Float[np.ndarray, "slot draw d d"]:
        """The lower Cholesky factors."""
        covariances = np.moveaxis(self.parameters["covariances"], -1, 1)
        if self.width == 1:
            return np.sqrt(covariances)
        try:
            return np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            # Rounding to float32 can leave a very thin component just short of positive definite.
            return np.linalg.cholesky(covariances * (1 + 1e-6 * self.width * np.eye(self.width)))

    @cached_property
    def _whitening(self) -> tuple[Float[np.ndarray, "slot d feature draw"], Float[np.ndarray, "slot draw"]]:
        """The map from (1, y - origin, x) to whitened residuals / √2; and the log peak density."""
        whiten = np.moveaxis(invert_lower(self._roots), 1, -1) * np.sqrt(0.5)
        constant = np.einsum("kijs,kjs->kis", whiten, self.origin[:, None] - self.parameters["locations"])
        covariate = -np.einsum("kijs,kjps->kips", whiten, self.parameters["slopes"])
        coefficients = np.concatenate([constant[:, :, None], whiten, covariate], axis=2)
        log_scales = np.log(np.diagonal(self._roots, axis1=-2, axis2=-1)).sum(axis=-1)
        return np.ascontiguousarray(coefficients), elliptical.log_peak(self.width, self.df, np) - log_scales

    @cached_property
    def _matrices(self) -> tuple[Float[np.ndarray, "d d slot draw"], Float[np.ndarray, "d d slot draw"]]:
        """The transposed Cholesky factors, and the precision matrices."""
        whiten = self._whitening[0][:, :, 1 : 1 + self.width]
        return self._roots.transpose(3, 2, 0, 1).copy(), 2 * np.einsum("kais,kajs->ijks", whiten, whiten)


@dataclass(frozen=True)
class Symmetric(Pooled):
    means: Float[np.ndarray, "term row"]
    scales: Float[np.ndarray, "term #row"]
    df: Float[np.ndarray, "term 1"] | None = None

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        scales = np.broadcast_to(self.scales, self.means.shape)
        return replace(self, means=self.means[:, rows], scales=scales[:, rows])

    def bracket(self, level: Any) -> tuple[Any, Any]:
        score = scipy.special.ndtri(level) if self.df is None else scipy.special.stdtrit(self.df, level)
        return (self.means + score * self.scales,) * 2

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        scores, df = (self.means - values if is_upper else values - self.means) / self.scales, self.df
        log_heights = elliptical.log_peak(1, df, np) - np.minimum(
            elliptical.log_fall(scores**2, 1, df, np), 300
        )
        tails = scipy.special.ndtr(scores) if df is None else scipy.special.stdtr(df, scores)
        return tails, np.exp(log_heights) / self.scales
