"""A table as a mixture sees it. All later layers compute on this, and none reads inside a `Data`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.coding import Coding
from dppjax.data.column import Level
from dppjax.data.data import Data
from dppjax.data.names import find_name, quote
from dppjax.data.observed import Observed, Seen
from dppjax.data.projection import Projection
from dppjax.data.record import Source
from dppjax.data.responses import ResponseCoding
from dppjax.errors import InputError
from dppjax.numerics.sorting import sorted_rows, spread

# Beyond FEW_FACTORS, errors in any row make every sweep many times slower. A fitted row then keeps its errors
# only if its scores are NOISIER times as noisy as the median row's. The components absorb the other errors.
FEW_FACTORS, NOISIER = 4, 2.0
_DIGITS = 10  # scores are rounded, so that equal rows stay tied whatever the order of the sums


@dataclass(frozen=True, eq=False)
class View:
    """Some units of a table. A unit is what carries a label, and `Data.align` takes it back to its rows.

    Its cells are the columns of the normal family, then the categories' codes, and then any columns that are
    set `apart` for another family. With a `projection`, the first are the factors' scores.
    """

    data: Data
    y_names: tuple[str, ...]  # of the normal family's columns
    seen: Seen
    x: Float[np.ndarray, "unit covariate"]
    counts: Int[np.ndarray, " unit"]
    row_labels: np.ndarray
    log_rest: Float[np.ndarray, " unit"]  # of each unit's density, beyond what the mixture gives it
    projection: Projection | None = None
    apart: tuple[int, ...] = ()  # positions among the user's numeric columns
    original: "View | None" = None

    @classmethod
    def of(cls, data: Data) -> "View":
        return cls(data, data.y_names, data._seen, data.x, data.counts, data.row_labels, np.zeros(data.n))

    def reduced(self, projection: Projection) -> "View":
        names = tuple(f"factor {j + 1}" for j in range(projection.n_factors))
        view = self._changed(y_names=names, projection=projection)
        if (errors := view.observed.errors) is None or view.d <= FEW_FACTORS:
            return view
        noise = 1 + np.einsum("rij,ij->r", errors, np.linalg.inv(projection.score_noise)) / view.d
        errors = errors * (noise > NOISIER * np.median(noise))[:, None, None]
        return replace(view, seen=view.observed._replace(errors=errors if errors.any() else None).packed())

    def with_apart(self, names: tuple[str, ...]) -> "View":
        apart = tuple(self.y_names.index(find_name(name, list(self.y_names), "y")) for name in names)
        others = tuple(name for j, name in enumerate(self.y_names) if j not in apart)
        return self._changed(y_names=others, apart=apart) if apart else self

    def take(self, index: np.ndarray, counts: Int[np.ndarray, " chosen"] | None = None) -> "View":
        """These units, with one observation each unless `counts` are given."""
        arrays = {name: getattr(self, name)[index] for name in ("seen", "x", "row_labels", "log_rest")}
        counts = np.ones(len(arrays["x"]), int) if counts is None else counts
        return replace(
            self, **arrays, counts=counts, original=self.original and self.given.take(index, counts)
        )

    @property
    def given(self) -> "View":
        """The same units in the user's own columns."""
        return self.original or self

    def see(self, new: Any, partial: bool = False) -> Seen:
        """New rows, which come in the user's columns."""
        return self.project(self.data._see(new, partial))[0]

    def project(self, seen: Seen) -> tuple[Seen, Float[np.ndarray, " row"]]:
        """Rows of `given` as the mixture sees them, and the rest of their log densities."""
        if not self.original:
            return seen, np.zeros(len(seen))
        y, codes, *_ = observed = Observed.of(seen, self.given.d, len(self.categories))
        check_exact(observed, self.given.y_names)
        if not self.projection:
            return np.hstack([y, codes])[:, self.order], np.zeros(len(seen))
        scores, errors, log_rest = self.projection.project(y)
        exact = np.zeros(scores.shape)
        return Observed(scores.round(_DIGITS), codes, exact, exact, errors).packed(), log_rest

    @cached_property
    def order(self) -> list[int]:
        """The user's cells, in the order of the mixture's families."""
        return [j for j in range(self.data.d + len(self.categories)) if j not in self.apart] + [*self.apart]

    def restored(self, cells: Float[np.ndarray, "*stack cell"]) -> Float[np.ndarray, "*stack cell"]:
        """With the columns that were set apart back in their places."""
        return cells[..., np.argsort(self.order)] if self.apart else cells

    def in_columns(self, means: Float[np.ndarray, "*stack numeric"]) -> Float[np.ndarray, "*stack column"]:
        """Means of the mixture's numeric cells, in the user's columns."""
        if self.projection:
            return self.projection.mean(means)
        return means[..., np.argsort([j for j in self.order if j < self.data.d])] if self.apart else means

    def slopes_in_columns(self, slopes: Float[np.ndarray, "*stack numeric"]) -> np.ndarray:
        return slopes @ self.projection.loadings.T if self.projection else self.in_columns(slopes)

    @property
    def n(self) -> int:
        return len(self.counts)

    @property
    def d(self) -> int:
        return len(self.y_names)

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def response(self) -> Float[np.ndarray, "unit d"]:
        return self.seen[:, : self.d]

    @property
    def cells(self) -> Float[np.ndarray, "unit cell"]:
        return self.seen[:, : self.d + len(self.categories) + len(self.apart)]

    @property
    def observed(self) -> Observed:
        return Observed.of(self.seen, self.d, len(self.categories) + len(self.apart))

    @property
    def is_censored(self) -> Bool[np.ndarray, "unit d"]:
        return self.observed.is_interval & ~np.isin(self.y_names, list(self.source.recording.ratings))

    @property
    def categories(self) -> dict[str, tuple[Level, ...]]:
        return self.data.categories

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.data.x_names

    @property
    def source(self) -> Source:
        return self.data._source

    @property
    def y_coding(self) -> ResponseCoding:
        return self.data._y_coding

    @property
    def x_coding(self) -> Coding:
        return self.data._x_coding

    def by_value(self) -> Int[np.ndarray, " unit"]:
        """An order that does not depend on how the table was sorted."""
        return sorted_rows(np.hstack([self.seen, self.x]) if self.x.size else self.seen)

    def even_units(self, most: int) -> Int[np.ndarray, " chosen"]:
        """Those of an even subset of the observations."""
        order = self.by_value()
        return order[np.searchsorted(self.counts[order].cumsum(), spread(self.total, most), side="right")]

    def _changed(self, **changes: Any) -> "View":
        view = replace(self, **changes, original=self)
        seen, log_rest = view.project(self.seen)
        return replace(view, seen=seen, log_rest=log_rest)


def check_exact(observed: Observed, names: tuple[str, ...]) -> None:
    is_inexact = (observed.is_interval | observed.has_error).any(axis=0)
    if is_inexact.any():
        raise InputError(
            f"The response {quote(names[is_inexact.argmax()])} has limits, ratings or errors, which a model "
            "with factors or another family cannot use. "
            "Pass its values as plain numbers, or blank the cells beyond a limit."
        )
