"""A set of draws whose components have been joined into groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import Data
from dppjax.model.margins import moments
from dppjax.numerics.host import in_threads
from dppjax.posterior.grouping.background import Background
from dppjax.posterior.grouping.joining import STRAY, Owners, join, row_terms
from dppjax.posterior.mixture import Mixture, blocks

_BLOCK_SIZE = 2**20


@dataclass(frozen=True)
class GroupedDraws:
    mixture: Mixture
    data: Data
    background: Background
    owners: Owners

    @classmethod
    def of(
        cls, mixture: Mixture, data: Data, copies: Float[np.ndarray, "copy row cell"], separation: float
    ) -> "GroupedDraws":
        """The draws are shared among completed copies of the rows."""
        background, owners = Background(data), np.full((mixture.n_draws, mixture.n_slots), STRAY)
        by_size = np.argsort(np.isfinite(mixture.log_weights).sum(axis=0), kind="stable")
        width = mixture.n_slots * (data.n + mixture.n_slots + mixture.d**2)
        size = min(_BLOCK_SIZE, width * -(-len(by_size) // max(len(copies), 2)))  # for two threads
        parts = [by_size[block] for block in blocks(len(by_size), width, size)]
        found = in_threads(
            lambda i: join(mixture.select(parts[i]), data, background, copies[i % len(copies)], separation),
            range(len(parts)),
        )
        for draws, own in zip(parts, found, strict=True):
            owners[draws, : own.shape[1]] = own
        return cls(mixture, data, background, owners)

    def select(self, draws: Int[np.ndarray, " chosen"]) -> "GroupedDraws":
        mixture = self.mixture.select(draws)
        return replace(self, mixture=mixture, owners=self.owners[draws, : mixture.n_slots])

    def chances(
        self, cells: Float[np.ndarray, "row cell"], x: Float[np.ndarray, "row covariate"]
    ) -> Iterator[tuple[Float[np.ndarray, "draw group row"], Float[np.ndarray, "draw row"]]]:
        """For blocks of rows: the chance of each of a draw's groups, and of being stray.

        A stray row takes the group of the nearest component. One row's weight goes to the background, or
        else a far row would join whichever group is widest.
        """
        members = (self.owners[:, None] == np.arange(self.owners.max() + 1)[:, None]).astype(float)

        def find(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            memberships, log_densities = row_terms(self.mixture, cells[rows], x[rows])
            log_odds = self.background.log_density(cells[rows]) - np.log(self.data.total) - log_densities
            inside = members @ memberships / (1 + np.exp(np.minimum(log_odds, 300)))[:, None]
            stray = np.maximum(1 - inside.sum(axis=1), 0)
            far = np.flatnonzero(stray.max(axis=0) > 0.01)
            nearest = row_terms(self._centres, cells[rows][far, : self.data.d], x[rows][far])[0]
            inside[..., far] += stray[:, None, far] * (members @ nearest)
            return inside / inside.sum(axis=1, keepdims=True), stray

        return in_threads(find, blocks(len(cells), self.owners.size, _BLOCK_SIZE))

    def partitions(self, cells: np.ndarray, x: np.ndarray) -> Int[np.ndarray, "draw row"]:
        """Each row's likeliest group in each draw."""
        return np.hstack([chances.argmax(axis=1) for chances, _ in self.chances(cells, x)])

    @cached_property
    def _centres(self) -> Mixture:
        """The groups' components, all alike and so narrow that a row belongs to the nearest."""
        sds = np.nan_to_num(moments(self.data.response, self.data.counts)[1])
        narrow = np.diag(np.where(sds > 0, sds / 100, 1) ** 2)[..., None]
        # Slots stay in use, so that they keep their places.
        log_weights = np.where(
            np.isfinite(self.mixture.log_weights), -1e300 * (self.owners.T == STRAY), -np.inf
        )
        return replace(
            self.mixture,
            log_weights=log_weights,
            weight_slopes=self.mixture.weight_slopes[:, :0],
            covariances=np.broadcast_to(narrow, self.mixture.covariances.shape),
        )
