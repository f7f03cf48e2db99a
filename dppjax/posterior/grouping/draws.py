"""A set of draws whose components have been joined into groups, and what they say of any rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.model.margins import margins
from dppjax.numerics.host import in_threads
from dppjax.posterior.arrays import LOG_FLOOR, blocks, exponentiate, softmax
from dppjax.posterior.grouping.tree import STRAY, Owners
from dppjax.posterior.mixture import Mixture

Cells = Float[np.ndarray, "row cell"]
Covariates = Float[np.ndarray, "row covariate"]
_BLOCK_SIZE = 2**18  # memberships that one thread computes at a time
_BEYOND = 0.25  # the share of a column's range that the strays' uniform law puts beyond a censoring limit
_FAR = 0.01  # below this probability of being stray, the choice of a nearest group changes no label
_SDS_IN_RANGE = 500  # components this much narrower than a column's range give each row to the nearest
_NEVER = -1e300  # a log weight that gets no row, but is finite, so that its slot stays in use


class Extent(NamedTuple):
    """The law of stray rows: uniform over the data's ranges without far outliers, and over categories."""

    widths: Float[np.ndarray, " cell"]
    total: int

    @classmethod
    def of(cls, view: View) -> "Extent":
        if view.subjects:  # whose rows have no common range
            return cls(np.ones(0), view.total)
        ranges = [own.bulk_range() or 1.0 for own in margins(view)]
        apart = [np.nanmax(own) - np.nanmin(own) or 1.0 for own in view.given.response.T[list(view.apart)]]
        return cls(np.array([*ranges, *view.n_levels, *apart]), view.total)

    def log_density(self, observed: Observed) -> Float[np.ndarray, " row"]:
        """The log density of each row, times a mixture weight of one observation in the `total`."""
        if not self.widths.size:
            return np.full(len(observed.y), -np.inf)
        lengths = np.minimum(observed.above - observed.below, _BEYOND * self.widths[: observed.y.shape[1]])
        log_lengths = np.log(np.where(observed.is_interval, lengths, 1)).sum(axis=1)
        if observed.errors is not None:  # an error widens the law of what is seen
            variances = (observed.error_sds / self.widths[: observed.y.shape[1]]) ** 2
            log_lengths -= np.log1p(2 * np.pi * variances).sum(axis=1) / 2
        return log_lengths - ~np.isnan(np.hstack(observed[:2])) @ np.log(self.widths) - np.log(self.total)


@dataclass(frozen=True)
class GroupedDraws:
    mixture: Mixture
    extent: Extent
    owners: Owners

    @property
    def members(self) -> Float[np.ndarray, "draw group slot"]:
        return (self.owners[:, None] == np.arange(self.owners.max() + 1)[:, None]).astype(float)

    def select(self, draws: Int[np.ndarray, " chosen"]) -> "GroupedDraws":
        mixture = self.mixture.select(draws)
        return replace(self, mixture=mixture, owners=self.owners[draws, : mixture.n_slots])

    def chances(self, cells: Cells, x: Covariates) -> Float[np.ndarray, "draw group row"]:
        """Each group's probability. What their sum lacks of 1 is the probability of being stray."""
        members = self.members
        return self.by_block(lambda rows: members @ self.memberships(cells[rows], x[rows]), len(cells))

    def likeliest(self, cells: Cells, x: Covariates) -> Int[np.ndarray, "draw row"]:
        """Each row's group. A stray takes the nearest."""
        members = self.members

        def of(rows: slice) -> np.ndarray:
            placed = self.placed(self.memberships(cells[rows], x[rows]), cells[rows], x[rows])
            return (members @ placed).argmax(axis=1)

        return self.by_block(of, len(cells))

    def by_block(self, function: Callable[[slice], np.ndarray], n_rows: int) -> np.ndarray:
        """Join the results for blocks of rows along their last axis."""
        return np.concatenate(list(in_threads(function, blocks(n_rows, self.owners.size, _BLOCK_SIZE))), -1)

    def memberships(self, cells: Cells, x: Covariates) -> Float[np.ndarray, "draw slot row"]:
        """Each slot's probability. A row may be in none, or a far one would surely join the widest."""
        mixture, log_stray = self.mixture, self.extent.log_density(self.mixture.observed(cells))
        memberships = np.zeros((mixture.n_draws, mixture.n_slots, len(cells)))
        for rows, draws, piece in mixture.tiles_of(cells):
            terms = piece.log_joint(cells[rows], x[rows])
            stray = np.exp(np.minimum(log_stray[rows, None] - exponentiate(terms), -LOG_FLOOR))
            terms *= 1 / (terms.sum(axis=0) + stray)
            memberships[draws, : piece.n_slots, rows] = np.moveaxis(terms, 2, 0)
        return memberships

    def placed(
        self, memberships: Float[np.ndarray, "draw slot row"], cells: Cells, x: Covariates
    ) -> Float[np.ndarray, "draw slot row"]:
        """The memberships, with the probability of being stray moved to the nearest group's component."""
        placed = memberships * (self.owners != STRAY)[..., None]
        stray = 1 - placed.sum(axis=1, keepdims=True)
        far = np.flatnonzero(stray.max(axis=(0, 1)) > _FAR)
        placed[..., far] += stray[..., far] * self._nearest(cells[far], x[far])
        return placed

    def _nearest(self, cells: Cells, x: Covariates) -> Float[np.ndarray, "draw slot row"]:
        """Among the groups' components, as if all were alike and very narrow; or else the likeliest."""
        mixture, observed = self.mixture, self.mixture.observed(cells)
        log_weights = np.where(np.isfinite(mixture.log_weights), _NEVER * (self.owners.T == STRAY), -np.inf)
        if not (d := mixture.d):
            alike = replace(mixture, log_weights=log_weights, weight_slopes=mixture.weight_slopes[:, :0])
            return np.moveaxis(alike.memberships(cells, x), 2, 0)
        y = np.where(observed.error_sds > self.extent.widths[:d], np.nan, observed.y)
        log_terms, means = log_weights[:, None] + np.zeros((len(y), 1)), mixture.means_at(x)
        for j, width in enumerate(self.extent.widths[:d]):
            log_terms -= np.nan_to_num((y[:, j, None] - means[:, j]) * _SDS_IN_RANGE / width) ** 2 / 2
        return np.moveaxis(softmax(log_terms), 2, 0)
