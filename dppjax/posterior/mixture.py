"""Some of a run's draws as mixtures that can be evaluated at any rows, in bounded memory.

Arrays here have the slot axis first and the draw axis last: sums over slots then add long contiguous runs.
A row of y may have blanks, and may go on with the rest of what was seen of it, as in `data/observed.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed, Seen
from dppjax.data.projection import Projection
from dppjax.engine.run import BY_SLOT, Run
from dppjax.model.ranks import RankTerms
from dppjax.numerics import elliptical
from dppjax.numerics.host import invert_lower
from dppjax.numerics.shares import indicators
from dppjax.posterior import accelerated
from dppjax.posterior.chances import draw_level, log_sum, softmax
from dppjax.posterior.hidden import AtRows
from dppjax.posterior.quadrature import FEW_POINTS, MANY_POINTS
from dppjax.posterior.subsets import TILE_SIZE, blocks

Tile = tuple[slice, Int[np.ndarray, " chosen"], "Mixture"]

_PIECE_DRAWS = 512
# An occupied slot's weight is below t / n with a chance of about t, so no slot that holds a row is dropped.
_NEGLIGIBLE_ROWS = 1e-10


def local_terms(run: Run) -> RankTerms | None:
    return run.model.weights.terms(run.data) if run.model.weights else None


@dataclass(frozen=True)
class Mixture:
    """A set of draws. The slots of each are in order of falling weight, which undoes any label switching."""

    log_weights: Float[np.ndarray, "slot draw"]
    weight_slopes: Float[np.ndarray, "slot weight_covariate draw"]
    locations: Float[np.ndarray, "slot d draw"]
    slopes: Float[np.ndarray, "slot d mean_covariate draw"]
    covariances: Float[np.ndarray, "slot d d draw"]
    category_shares: Float[np.ndarray, "slot level draw"]
    category_sizes: tuple[int, ...]
    centre: Float[np.ndarray, " covariate"]
    origin: Float[np.ndarray, " d"]  # a typical response, subtracted first so that an offset costs no digits
    terms: RankTerms | None  # what the slopes of local weights multiply
    df: Float[np.ndarray, " draw"] | None = (
        None  # of Student's components, whose covariances are their scales
    )
    on_device: bool = False
    projection: Projection | None = None  # if the mixture is of factors

    @classmethod
    def from_run(cls, run: Run, index: Int[np.ndarray, " draw"]) -> "Mixture":
        """The draws at `index`, which counts through the first chain, then the second, and so on."""
        draws, df = run.draws, run.draws.hyperparameters.get("df")
        chain, draw = np.divmod(index, draws.log_weights.shape[1])
        log_weights = draws.log_weights[chain, draw].T.astype(np.float64, order="C")
        log_weights -= log_sum(log_weights.copy())
        if not draws.weight_slopes.shape[-1]:
            log_weights[log_weights < np.log(_NEGLIGIBLE_ROWS / run.data.total)] = -np.inf
        n_slots = np.isfinite(log_weights).sum(axis=0).max()
        slot = np.argsort(-log_weights, axis=0, kind="stable")[:n_slots]

        def gather(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values[chain, draw, slot], 1, -1).astype(np.float64, order="C")

        return cls(
            log_weights=np.take_along_axis(log_weights, slot, axis=0),
            weight_slopes=gather(draws.weight_slopes),
            locations=gather(draws.locations),
            slopes=gather(draws.slopes.swapaxes(-1, -2)),
            covariances=gather(draws.covariances),
            category_shares=gather(draws.category_shares),
            category_sizes=tuple(map(len, run.data.categories.values())),
            centre=np.asarray(run.centre, np.float64),
            terms=local_terms(run),
            origin=np.array([np.nanmedian(column) for column in run.data.response.T]),
            df=None if df is None else df[chain, draw].astype(np.float64),
            projection=run.data._projection,
        )

    @property
    def n_slots(self) -> int:
        return self.log_weights.shape[0]

    @property
    def n_draws(self) -> int:
        return self.log_weights.shape[1]

    @property
    def d(self) -> int:
        return self.locations.shape[1]

    @property
    def size(self) -> int:
        """The numbers that a row needs in a temporary array."""
        return self.log_weights.size * max(self.d, 1)

    def select(self, draws: Int[np.ndarray, " chosen"]) -> "Mixture":
        """Some of the draws, without the slots that none of them uses."""
        n_slots = np.isfinite(self.log_weights[:, draws]).sum(axis=0).max()
        by_slot = {name: getattr(self, name)[:n_slots].take(draws, axis=-1) for name in BY_SLOT}
        return replace(self, **by_slot, df=None if self.df is None else self.df[draws])

    def for_rows(self, n_rows: int) -> "Mixture":
        """For an answer that will evaluate this many rows in all, which may be enough to repay a GPU."""
        return replace(self, on_device=accelerated.suits(n_rows * self.locations.size))

    def marginal(self, columns: list[int]) -> "Mixture":
        """The mixtures of some of the user's columns."""
        if self.projection:
            return self._through(self.projection, np.array(columns))
        if columns == list(range(self.d)):
            return self
        return replace(
            self,
            locations=self.locations[:, columns],
            slopes=self.slopes[:, columns],
            covariances=self.covariances[:, columns][:, :, columns],
            origin=self.origin[columns],
        )

    def _through(self, projection: Projection, columns: Int[np.ndarray, " chosen"]) -> "Mixture":
        means, loadings = projection.means[columns], projection.loadings[columns]
        half = np.einsum("ai,kijs->kajs", loadings, self.covariances, optimize=True)
        return replace(
            self,
            locations=means[:, None] + loadings @ self.locations,
            slopes=np.einsum("ai,kips->kaps", loadings, self.slopes),
            covariances=loadings @ half + projection.covariance(columns)[..., None],
            origin=means,
            projection=None,
        )

    def tiles(self, n_rows: int) -> Iterator[Tile]:
        """Cover rows × draws with small tiles: their rows, their draws, and those draws' mixtures."""
        for draws, piece in self.pieces:
            for rows in blocks(n_rows, piece.size, TILE_SIZE):
                yield rows, draws, piece

    def logits_at(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "slot #row draw"]:
        """The log weights, up to a constant for each row and draw."""
        if not self.weight_slopes.shape[1]:
            return self.log_weights[:, None].copy()
        logits = self._weight_terms(x) @ self.weight_slopes
        logits += self.log_weights[:, None]
        return logits

    def _weight_terms(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "row term"]:
        return self.terms.at(x, self.centre) if self.terms else x - self.centre

    def log_weights_at(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "slot #row draw"]:
        logits = self.logits_at(x)
        if self.weight_slopes.shape[1]:
            logits -= log_sum(logits.copy())
        return logits

    def weights_at(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "slot #row draw"]:
        return softmax(self.logits_at(x))

    def means_at(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "slot d #row draw"]:
        if not self.slopes.shape[2]:
            return self.locations[:, :, None]
        return (x - self.centre) @ self.slopes + self.locations[:, :, None]

    def log_joint(
        self, y: Seen, x: Float[np.ndarray, "#row covariate"], n_points: int = FEW_POINTS
    ) -> Float[np.ndarray, "slot row draw"]:
        """log w_k(x) + log f_k(y | x). This and the methods above are meant for one tile."""
        return self._add_log_densities(self.log_weights_at(x), y, x, n_points)

    def observed(self, y: Seen) -> Observed:
        return Observed.of(y, self.d, len(self.category_sizes))

    def _add_log_densities(
        self,
        log_weights: Float[np.ndarray, "slot #row draw"],
        seen: Seen,
        x: Float[np.ndarray, "#row covariate"],
        n_points: int,
    ) -> Float[np.ndarray, "slot row draw"]:
        y, codes, *_ = observed = self.observed(seen)
        given = np.broadcast_to(log_weights, (self.n_slots, len(y), self.n_draws))
        if codes.shape[1]:
            log_weights = log_weights + indicators(codes, self.category_sizes) @ self._log_shares
        if observed.errors is not None and 0 < (is_noisy := observed.is_hidden.any(axis=1)).sum() < len(y):
            found = np.empty((self.n_slots, len(y), self.n_draws))
            for rows in (is_noisy, ~is_noisy):  # an exact row needs no factorisation of its own
                own_x = x if len(x) == 1 else x[rows]
                found[:, rows] = self._add_log_densities(given[:, rows], seen[rows], own_x, n_points)
            return found
        if observed.is_hidden.any():
            return self.at_rows(observed, x).log_terms(log_weights, n_points)
        coefficients, log_peak = self._whitening
        features = [np.ones((len(y), 1)), y - self.origin]
        if self.slopes.shape[2]:
            features.append(np.broadcast_to(x - self.centre, (len(y), len(self.centre))))
        residuals = np.concatenate(features, axis=1) @ coefficients
        np.square(residuals, out=residuals)
        half_distance = residuals[:, 0] if self.d == 1 else residuals.sum(axis=1)
        if self.df is not None:
            half_distance = elliptical.log_fall(2 * half_distance, self.d, self.df, np)
        return np.subtract(log_weights + log_peak[:, None], half_distance, out=half_distance)

    def df_of(self, draws: Int[np.ndarray, " term"]) -> Float[np.ndarray, "term 1"] | None:
        return None if self.df is None else self.df[draws, None]

    def by_category(self) -> list[Float[np.ndarray, "slot level draw"]]:
        """The shares of each categorical response's levels."""
        return np.split(self.category_shares, np.cumsum(self.category_sizes, dtype=int), axis=1)[:-1]

    def draw_codes(self, slots: Any, draws: Any, generator: np.random.Generator) -> Int[np.ndarray, "..."]:
        """A level of each categorical response, on a last axis, from these components."""
        codes = np.empty((*np.broadcast(slots, draws).shape, len(self.category_sizes)), int)
        for column, shares in enumerate(self.by_category()):
            codes[..., column] = draw_level(shares[slots, :, draws], generator.random(codes.shape[:-1]))
        return codes

    def at_rows(self, observed: Observed, x: Float[np.ndarray, "#row covariate"]) -> AtRows:
        """Every component at every row, with the axes (slot, row, draw)."""
        residuals = np.nan_to_num(observed.y.T)[:, None, :, None] - self.means_at(x).swapaxes(0, 1)
        roots, precisions = (own[..., None, :] for own in self._matrices)
        return AtRows(
            observed, residuals, roots, precisions, None if self.df is None else self.df[None, None]
        )

    def draw_true(
        self,
        seen: Seen,
        x: Float[np.ndarray, "row covariate"],
        slots: Int[np.ndarray, "copy row"],
        draws: Int[np.ndarray, "copy row"],
        generator: np.random.Generator,
    ) -> Float[np.ndarray, "copy row d"]:
        """The true numeric values of some rows, given these components."""
        observed, means = self.observed(seen), self.locations[slots, :, draws]
        if self.slopes.shape[2]:
            means = means + np.einsum("crdp,rp->crd", self.slopes[slots, :, :, draws], x - self.centre)
        recorded, (roots, precisions) = (
            np.nan_to_num(observed.y),
            (own[:, :, slots, draws, None] for own in self._matrices),
        )
        residuals, df = np.moveaxis(recorded - means, 2, 0)[..., None], self.df_of(draws)
        offsets = AtRows(observed, residuals, roots, precisions, df).draw(generator)
        offsets = np.moveaxis(offsets[..., 0], 0, 2)
        offsets = np.where(observed.is_interval, offsets.clip(observed.below, observed.above), offsets)
        return recorded + np.where(observed.is_hidden, offsets, 0)

    def log_density(
        self, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "#row covariate"]
    ) -> Float[np.ndarray, "row draw"]:
        """log f(y | x) under each draw, with the label summed out."""
        if self.suits_device(y):
            return accelerated.log_density(*self.as_terms(y, x))
        result = np.empty((len(y), self.n_draws))
        for rows, draws, piece in self.tiles(len(y)):
            result[rows, draws] = log_sum(
                piece.log_joint(y[rows], x if len(x) == 1 else x[rows], MANY_POINTS)
            )
        return result

    def suits_device(self, y: Float[np.ndarray, "row cell"]) -> bool:
        return self.on_device and self.df is None and not self.observed(y).is_hidden.any()

    def as_terms(
        self, y: np.ndarray, x: np.ndarray
    ) -> tuple[accelerated.Terms, Float[np.ndarray, "row feature"]]:
        """Over the features (1, y, x, the terms of local weights, indicators)."""
        codes = self.observed(y).codes
        levels = indicators(codes, self.category_sizes if codes.shape[1] else ())
        u = np.hstack([x - self.centre, *([self._weight_terms(x)] if self.terms else [])])
        u = np.broadcast_to(u, (len(y), u.shape[1]))
        features = np.hstack([np.ones((len(y), 1)), y[:, : self.d] - self.origin, u, levels])
        (coefficients, log_peak), width, first = self._whitening, features.shape[1], 1 + self.d
        scores, log_factors = np.zeros((2, self.n_slots, width, self.n_draws))
        scores[:, 0], log_factors[:, 0] = np.maximum(self.log_weights, accelerated.UNUSED), log_peak
        last = first + u.shape[1]
        scores[:, last - self.weight_slopes.shape[1] : last] = self.weight_slopes
        log_factors[:, last:] = self._log_shares[:, : levels.shape[1]]
        residuals = np.pad(coefficients, [(0, 0), (0, 0), (0, width - coefficients.shape[2]), (0, 0)])
        return accelerated.Terms(scores, log_factors, residuals), features

    def memberships(
        self, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]
    ) -> Float[np.ndarray, "slot row draw"]:
        """The chance that a row's label is each slot, given the draw. Labels are independent given a draw."""
        return softmax(self._add_log_densities(self.logits_at(x), y, x, FEW_POINTS))

    @cached_property
    def factors(self) -> Float[np.ndarray, "slot draw d d"]:
        """Lower Cholesky factors of the covariances; the identity in unused slots."""
        used = np.isfinite(self.log_weights)[..., None, None]
        covariances = np.where(used, np.moveaxis(self.covariances, -1, 1), np.eye(self.d))
        if self.d == 1:
            return np.sqrt(covariances)
        try:
            return np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            # Rounding to float32 can leave a very thin component just short of positive definite.
            return np.linalg.cholesky(covariances * (1 + 1e-6 * self.d * np.eye(self.d)))

    @cached_property
    def _whitening(self) -> tuple[Float[np.ndarray, "slot d feature draw"], Float[np.ndarray, "slot draw"]]:
        """The map from (1, y - origin, x - centre) to whitened residuals over √2, and the log peak."""
        whiten = np.moveaxis(invert_lower(self.factors), 1, -1) * np.sqrt(0.5)
        constant = np.einsum("kijs,kjs->kis", whiten, self.origin[:, None] - self.locations)
        covariate = -np.einsum("kijs,kjps->kips", whiten, self.slopes)
        coefficients = np.concatenate([constant[:, :, None], whiten, covariate], axis=2)
        log_scales = np.log(np.diagonal(self.factors, axis1=-2, axis2=-1)).sum(axis=-1)
        return np.ascontiguousarray(coefficients), elliptical.log_peak(self.d, self.df, np) - log_scales

    @cached_property
    def _matrices(self) -> tuple[Float[np.ndarray, "d d slot draw"], Float[np.ndarray, "d d slot draw"]]:
        """The transposed factors, and the precisions."""
        whiten = self._whitening[0][:, :, 1 : 1 + self.d]
        return self.factors.transpose(3, 2, 0, 1).copy(), 2 * np.einsum("kais,kajs->ijks", whiten, whiten)

    @cached_property
    def _log_shares(self) -> Float[np.ndarray, "slot level draw"]:
        return np.log(np.maximum(self.category_shares, np.finfo(float).tiny))

    @cached_property
    def pieces(self) -> list[tuple[Int[np.ndarray, " chosen"], "Mixture"]]:
        """The draws in groups that use about as many slots, so that little work goes to unused ones."""
        order = np.argsort(np.isfinite(self.log_weights).sum(axis=0), kind="stable")
        return [
            (draws, self.select(draws)) for draws in np.array_split(order, -(-len(order) // _PIECE_DRAWS))
        ]
