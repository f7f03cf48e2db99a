"""What was seen of some rows. It is held as one array, so that rows can be chosen, sorted and compared.

The array holds the numeric responses and then the categories' codes. If any cell is an interval or has an
error, the intervals' ends follow, and then any errors' covariances.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Seen = Float[np.ndarray, "row entry"]
Cells = Float[np.ndarray, "row d"]


class Observed(NamedTuple):
    y: Cells  # as recorded: NaN for a blank, and its limit for a censored cell
    codes: Float[np.ndarray, "row categorical"]
    below: Cells  # the true value lies between y + below and y + above, errors aside
    above: Cells
    errors: Float[np.ndarray, "row d d"] | None = None

    @classmethod
    def of(cls, seen: Seen, d: int, n_categorical: int) -> "Observed":
        """The array may end after the numeric responses, or after the codes."""
        n_categorical = n_categorical if d else seen.shape[1]
        ends = pairwise([*accumulate([d, n_categorical, d, d], initial=0), None])
        y, codes, below, above, errors = (seen[:, start:stop] for start, stop in ends)
        if not below.shape[1]:
            below = above = np.broadcast_to(0.0, y.shape)
        return cls(y, codes, below, above, errors.reshape(len(y), d, d) if errors.shape[1] else None)

    def packed(self) -> Seen:
        errors = [] if self.errors is None else [self.errors.reshape(len(self.y), -1)]
        extra = [self.below, self.above, *errors] if errors or self.is_interval.any() else []
        return np.hstack([self.y, self.codes, *extra])

    def take(self, rows: np.ndarray) -> "Observed":
        return Observed(*(own if own is None else own[rows] for own in self))  # type: ignore[arg-type]

    def column(self, j: int) -> "Observed":
        """One numeric response alone."""
        y, below, above = (own[:, [j]] for own in (self.y, self.below, self.above))
        return Observed(
            y, self.codes[:, :0], below, above, None if self.errors is None else self.errors[:, [[j]], j]
        )

    @property
    def is_interval(self) -> Bool[np.ndarray, "row d"]:
        return self.below < self.above

    @property
    def has_error(self) -> Bool[np.ndarray, "row d"]:
        return np.zeros(self.y.shape, bool) if self.errors is None else self.error_sds > 0

    @property
    def error_sds(self) -> Cells:
        if self.errors is None:
            return np.broadcast_to(0.0, self.y.shape)
        return np.sqrt(np.diagonal(self.errors, 0, 1, 2).clip(0))

    @property
    def telling(self) -> Cells:
        """y, with a blank wherever a cell's error is wider than the range of its column's better half."""
        if self.errors is None:
            return self.y
        y, sds = self.y, self.error_sds
        is_better = sds <= np.ma.median(np.ma.masked_where(np.isnan(y), sds), axis=0).filled(0)
        better = np.where(is_better, y, np.nan)
        return np.where(~is_better & (sds > np.fmax.reduce(better) - np.fmin.reduce(better)), np.nan, y)

    @property
    def has_density(self) -> Bool[np.ndarray, "row d"]:
        """The other cells have a probability, or nothing."""
        return ~np.isnan(self.y) & ~self.is_interval

    @property
    def is_hidden(self) -> Bool[np.ndarray, "row d"]:
        """Whether a cell's true value is unknown."""
        return ~self.has_density | self.has_error

    @property
    def error_roots(self) -> Float[np.ndarray, "row d d"]:
        """R with RᵀR for each row's covariance, which may be singular."""
        assert self.errors is not None
        sds = self.error_sds[:, None]
        units = np.where(sds > 0, sds, 1)
        values, vectors = np.linalg.eigh(self.errors / units / units.mT)
        return np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * sds

    def hidden_columns(self) -> Int[np.ndarray, "most row"]:
        """Each row's blank columns, then those with intervals, and then -1."""
        ranks = np.where(np.isnan(self.y), 0, np.where(self.is_interval, 1, 2))
        order = np.argsort(ranks, axis=1, kind="stable")[:, : (ranks < 2).sum(axis=1).max(initial=0)]
        return np.where(np.take_along_axis(ranks, order, 1) < 2, order, -1).T.astype(np.int32)

    def ends_at(self, columns: Int[np.ndarray, "most #row"]) -> list[Float[np.ndarray, "most row"]]:
        """`below` and `above` in those columns. They are infinite for a blank, and for -1."""
        rows = np.arange(len(self.y))
        is_bounded = (columns >= 0) & self.is_interval[rows, columns]
        ends = (self.below, -np.inf), (self.above, np.inf)
        return [np.where(is_bounded, end[rows, columns], otherwise) for end, otherwise in ends]
