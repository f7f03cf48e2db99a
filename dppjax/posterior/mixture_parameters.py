"""The parameters of some of a run's draws, and the weights and means that they give at any covariates.

Arrays here have the slot axis first and the draw axis last, so that a sum over slots adds contiguous blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed, Seen
from dppjax.data.projection import Projection
from dppjax.engine.run import BY_SLOT, Run
from dppjax.model.ranks import RankTerms
from dppjax.numerics import elliptical
from dppjax.numerics.host import invert_lower
from dppjax.posterior.chances import log_sum, softmax

# An occupied slot's weight is below t / n with a chance of about t, so no slot that holds a row is dropped.
_NEGLIGIBLE_ROWS = 1e-10


def local_terms(run: Run) -> RankTerms | None:
    return run.model.weights.terms(run.data) if run.model.weights else None


@dataclass(frozen=True)
class MixtureParameters:
    """The slots of each draw are in order of falling weight, which undoes any label switching."""

    log_weights: Float[np.ndarray, "slot draw"]
    weight_slopes: Float[np.ndarray, "slot weight_covariate draw"]
    locations: Float[np.ndarray, "slot d draw"]
    slopes: Float[np.ndarray, "slot d mean_covariate draw"]
    covariances: Float[np.ndarray, "slot d d draw"]
    category_shares: Float[np.ndarray, "slot level draw"]
    category_sizes: tuple[int, ...]
    centre: Float[np.ndarray, " covariate"]
    origin: Float[np.ndarray, " d"]  # a typical response, subtracted first so that an offset costs no digits
    terms: RankTerms | None  # for local weights: the functions of x that `weight_slopes` multiply
    df: Float[np.ndarray, " draw"] | None = None  # for Student's t, whose `covariances` are scale matrices
    projection: Projection | None = None  # if the mixture is of factors

    @classmethod
    def from_run(cls, run: Run, index: Int[np.ndarray, " draw"]) -> Self:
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
        """How many numbers a temporary array holds for each row."""
        return self.log_weights.size * max(self.d, 1)

    def select(self, draws: Int[np.ndarray, " chosen"]) -> Self:
        """Some of the draws, without the slots that none of them uses."""
        n_slots = np.isfinite(self.log_weights[:, draws]).sum(axis=0).max()
        by_slot = {name: getattr(self, name)[:n_slots].take(draws, axis=-1) for name in BY_SLOT}
        return replace(self, **by_slot, df=None if self.df is None else self.df[draws])

    def of_slots(self, slots: Int[np.ndarray, " chosen"]) -> Self:
        """Without the other components, whose weight these take up."""
        by_slot = {name: getattr(self, name)[slots] for name in BY_SLOT}
        by_slot["log_weights"] -= log_sum(by_slot["log_weights"].copy())
        return replace(self, **by_slot)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Their draws, one after another."""
        slots = np.arange(max(own.n_slots for own in parts))
        by_slot: dict[str, Any] = {
            name: np.concatenate([getattr(own, name).take(slots, 0, mode="clip") for own in parts], axis=-1)
            for name in BY_SLOT
        }
        n_slots = np.concatenate([np.full(own.n_draws, own.n_slots) for own in parts])
        by_slot["log_weights"][slots[:, None] >= n_slots] = -np.inf
        dfs = [own.df for own in parts if own.df is not None]
        return replace(parts[0], **by_slot, df=np.concatenate(dfs) if dfs else None)

    def marginal(self, columns: list[int]) -> Self:
        """The marginal mixtures of some of the user's columns, even if these are mixtures of factors."""
        if self.projection:
            return self._in_columns(self.projection, np.array(columns))
        if columns == list(range(self.d)):
            return self
        return replace(
            self,
            locations=self.locations[:, columns],
            slopes=self.slopes[:, columns],
            covariances=self.covariances[:, columns][:, :, columns],
            origin=self.origin[columns],
        )

    def _in_columns(self, projection: Projection, columns: Int[np.ndarray, " chosen"]) -> Self:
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

    def logits_at(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "slot #row draw"]:
        """The log weights, up to a constant for each row and draw."""
        if not self.weight_slopes.shape[1]:
            return self.log_weights[:, None].copy()
        logits = self.weight_terms(x) @ self.weight_slopes
        logits += self.log_weights[:, None]
        return logits

    def weight_terms(self, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "row term"]:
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

    def observed(self, y: Seen) -> Observed:
        return Observed.of(y, self.d, len(self.category_sizes))

    def df_of(self, draws: Int[np.ndarray, " term"]) -> Float[np.ndarray, "term 1"] | None:
        return None if self.df is None else self.df[draws, None]

    def by_category(self) -> list[Float[np.ndarray, "slot level draw"]]:
        """The shares of each categorical response's levels."""
        return np.split(self.category_shares, np.cumsum(self.category_sizes, dtype=int), axis=1)[:-1]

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
    def whitening(self) -> tuple[Float[np.ndarray, "slot d feature draw"], Float[np.ndarray, "slot draw"]]:
        """The map from (1, y - origin, x - centre) to whitened residuals / √2; the log peak density."""
        whiten = np.moveaxis(invert_lower(self.factors), 1, -1) * np.sqrt(0.5)
        constant = np.einsum("kijs,kjs->kis", whiten, self.origin[:, None] - self.locations)
        covariate = -np.einsum("kijs,kjps->kips", whiten, self.slopes)
        coefficients = np.concatenate([constant[:, :, None], whiten, covariate], axis=2)
        log_scales = np.log(np.diagonal(self.factors, axis1=-2, axis2=-1)).sum(axis=-1)
        return np.ascontiguousarray(coefficients), elliptical.log_peak(self.d, self.df, np) - log_scales

    @cached_property
    def matrices(self) -> tuple[Float[np.ndarray, "d d slot draw"], Float[np.ndarray, "d d slot draw"]]:
        """The transposed Cholesky factors, and the precision matrices."""
        whiten = self.whitening[0][:, :, 1 : 1 + self.d]
        return self.factors.transpose(3, 2, 0, 1).copy(), 2 * np.einsum("kais,kajs->ijks", whiten, whiten)

    @cached_property
    def log_shares(self) -> Float[np.ndarray, "slot level draw"]:
        return np.log(np.maximum(self.category_shares, np.finfo(float).tiny))
