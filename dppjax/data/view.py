"""A table as a mixture sees it. All later layers compute on this, and none reads inside a `Data`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.coding import Coding
from dppjax.data.column import Level
from dppjax.data.data import Data
from dppjax.data.kinds import Kind
from dppjax.data.names import find_name, match_name, quote
from dppjax.data.observed import Observed, Seen
from dppjax.data.projection import Projection
from dppjax.data.record import Source
from dppjax.data.responses import ResponseCoding
from dppjax.data.scales import Scale, rescaled
from dppjax.data.subjects import Owners, Subjects
from dppjax.data.table import Table, as_table, column_names
from dppjax.errors import InputError
from dppjax.numerics.sorting import sorted_rows, spread

# Beyond FEW_FACTORS, errors in any row make every sweep many times slower. A fitted row then keeps its errors
# only if its scores are NOISIER times as noisy as the median row's. The components absorb the other errors.
FEW_FACTORS, NOISIER = 4, 2.0
_DIGITS = 10  # scores are rounded, so that equal rows stay tied whatever the order of the sums


@dataclass(frozen=True, eq=False)
class View:
    """Some units of a table. A unit is what carries a label, and `on_rows` takes it back to its rows.

    Its cells are the columns of the normal family on their `scales`; the categories' codes; for each scale
    that has zeros, whether the value is one; and the columns that are set `apart` for other families. With a
    `projection`, the first are the factors' scores. With `subjects`, they are each one's packed rows.
    """

    data: Data
    y_names: tuple[str, ...]  # of the normal family's columns
    seen: Seen
    x: Float[np.ndarray, "unit covariate"]
    counts: Int[np.ndarray, " unit"]
    row_labels: np.ndarray
    log_rest: Float[np.ndarray, " unit"]  # of each unit's density, beyond what the mixture gives it
    weights: Float[np.ndarray, " unit"] | None = None  # of a survey, with a mean of 1
    projection: Projection | None = None
    apart: tuple[int, ...] = ()  # positions among the user's numeric columns
    scales: tuple[Scale, ...] = ()
    subjects: Subjects | None = None
    original: "View | None" = None

    @classmethod
    def of(cls, data: Data) -> "View":
        weights = (
            None if (own := data._source.weights) is None else own / np.average(own, weights=data.counts)
        )
        return cls(
            data, data.y_names, data._seen, data.x, data.counts, data.row_labels, np.zeros(data.n), weights
        )

    def reduced(self, projection: Projection) -> "View":
        names = tuple(f"factor {j + 1}" for j in range(projection.n_factors))
        view = self._changed(y_names=names, projection=projection)
        if (errors := view.observed.errors) is None or view.d <= FEW_FACTORS:
            return view
        noise = 1 + np.einsum("rij,ij->r", errors, np.linalg.inv(projection.score_noise)) / view.d
        errors = errors * (noise > NOISIER * np.median(noise))[:, None, None]
        return replace(view, seen=view.observed._replace(errors=errors if errors.any() else None).packed())

    def divided(self, apart: Sequence[str], scales: Sequence[Scale] = ()) -> "View":
        """With some columns set apart from the normal family, and some of the others rescaled."""
        places, view = self.given.places(apart), self.given
        others = tuple(name for j, name in enumerate(view.y_names) if j not in places)
        if unknown := [own.column for own in scales if own.column not in others]:
            raise InputError(
                f"scales has {quote(unknown[0])}, which is no normal response. Leave scales out."
            )
        scales = tuple(sorted(scales, key=lambda own: others.index(own.column)))
        return view._changed(y_names=others, apart=places, scales=scales) if places or scales else view

    def of_subjects(self, subjects: Subjects) -> "View":
        """From the rows. In the user's columns, a subject has its means."""
        owners, n = subjects.owners, len(subjects.owners.ids)
        given = View(
            self.data,
            self.y_names,
            owners.means(self.response),
            owners.means(self.x),
            np.ones(n, int),
            np.array(owners.ids, object),
            np.zeros(n),
        )
        if self.weights is not None:
            if owners.varies(self.weights[:, None]).any():
                raise InputError("weights varies within a subject. Give all of a subject's rows its weight.")
            given = replace(given, weights=(own := owners.means(self.weights[:, None])[:, 0]) / own.mean())
        seen = subjects.pack(self.observed, self.x, owners)
        return replace(
            given, y_names=(), seen=seen, apart=tuple(range(self.d)), subjects=subjects, original=given
        )

    @cached_property
    def rows(self) -> "View":
        """In the user's columns. With subjects, these are all the table's."""
        return View.of(self.data) if self.subjects else self.given

    @property
    def unit_of_rows(self) -> Int[np.ndarray, " row"] | slice:
        """An index that gives each kept row its unit's value."""
        return self.subjects.owners.of_rows if self.subjects else slice(None)

    def on_rows(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """The units' values at the rows as given."""
        return self.data.align(values[self.unit_of_rows], fill)

    def owners_of(self, new: Any, n_rows: int) -> Owners:
        """New rows without the subjects' column are those of one subject."""
        assert self.subjects
        if isinstance(new, Data) and (own := new._source.subjects):
            return own
        name, rows = self.subjects.owners.name, Table("y", {}, np.arange(n_rows))
        if not isinstance(new, Data) and match_name(name, column_names(new) or ()):
            return Owners.of(as_table(new, "y", only=[name]), rows)
        return Owners.of(np.zeros(n_rows), rows)

    def places(self, names: Sequence[str]) -> tuple[int, ...]:
        """Among the user's numeric columns."""
        known = {name: j for j, name in enumerate(self.data.y_names)}
        return tuple(known[name if name in known else find_name(name, list(known), "y")] for name in names)

    def of_kind(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, own in self.kinds.items() if own.name == kind)

    def exposure_places(self, names: Sequence[str]) -> tuple[int | None, ...]:
        """For each of these counts, the column of x that holds its exposure, if it has one."""
        known = self.source.exposures
        return tuple(self.x_names.index(known[name]) if name in known else None for name in names)

    def exposures(self, names: Sequence[str]) -> Float[np.ndarray, "unit count"]:
        return np.transpose(
            [np.ones(self.n) if j is None else self.x[:, j] for j in self.exposure_places(names)]
        )

    def take(self, index: np.ndarray, counts: Int[np.ndarray, " chosen"] | None = None) -> "View":
        """These units, with one observation each unless `counts` are given."""
        arrays = {name: getattr(self, name)[index] for name in ("seen", "x", "row_labels", "log_rest")}
        arrays["weights"] = None if self.weights is None else self.weights[index]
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
        y, codes, below, above, errors = observed = Observed.of(seen, self.given.d, len(self.categories))
        check_exact(observed, self.given.y_names, range(self.given.d) if self.projection else self.apart)
        if self.projection:
            scores, errors, log_rest = self.projection.project(y)
            exact = np.zeros(scores.shape)
            return Observed(scores.round(_DIGITS), codes, exact, exact, errors).packed(), log_rest
        own = self.normal
        if errors is not None:
            errors = errors[:, own][:, :, own]
            check_exact(observed, self.given.y_names, self.places([own.column for own in self.scales]))
        found, is_zero, log_rest = rescaled(
            Observed(y[:, own], codes, below[:, own], above[:, own], errors), self.scale_of
        )
        others = np.hstack([codes, is_zero[:, self.with_zeros], y[:, list(self.apart)]])
        return found._replace(codes=others).packed(), log_rest

    def restored(self, cells: Float[np.ndarray, "*stack cell"]) -> Float[np.ndarray, "*stack cell"]:
        """In the user's columns and units, unless there are factors."""
        if self.subjects or not (self.apart or self.scales):
            return cells
        y, codes, is_zero, apart = np.split(
            cells, np.cumsum([self.d, len(self.categories), len(self.with_zeros)]), -1
        )
        y = y.copy()
        for j, scale in enumerate(self.scale_of):
            y[..., j] = scale.backward(y[..., j]) if scale else y[..., j]
        y[..., self.with_zeros] = np.where(is_zero == 1, 0, y[..., self.with_zeros])
        return np.concatenate([self.in_columns(np.concatenate([y, apart], -1)), codes], -1)

    @cached_property
    def normal(self) -> list[int]:
        """The user's columns that the normal family has."""
        return sorted(set(range(self.data.d)) - set(self.apart))

    @cached_property
    def scale_of(self) -> tuple[Scale | None, ...]:
        """For each of the normal family's columns."""
        return tuple(map({own.column: own for own in self.scales}.get, self.y_names))

    @property
    def with_zeros(self) -> list[int]:
        return [j for j, own in enumerate(self.scale_of) if own and own.has_zeros]

    @property
    def nonlinear(self) -> tuple[int, ...]:
        """The user's columns whose means do not follow from those of the mixture's cells."""
        return self.places([own.column for own in self.scales]) + self.apart

    @property
    def n_levels(self) -> tuple[int, ...]:
        """Of each cell that holds a code."""
        return *map(len, self.categories.values()), *[2] * len(self.with_zeros)

    def in_columns(self, means: Float[np.ndarray, "*stack numeric"]) -> Float[np.ndarray, "*stack column"]:
        """Means of the mixture's numeric cells, in the user's columns."""
        if self.projection:
            return self.projection.mean(means)
        return means[..., np.argsort([*self.normal, *self.apart])] if self.apart else means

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
    def masses(self) -> Float[np.ndarray, " unit"]:
        """How much of the population each unit stands for."""
        return self.counts if self.weights is None else self.counts * self.weights

    def bootstrap(
        self, generator: np.random.Generator, stack: tuple[int, ...] = ()
    ) -> Float[np.ndarray, "*stack unit"]:
        """Rubin's weights, times a survey's."""
        return generator.gamma(self.counts, size=(*stack, self.n)) * (
            1 if self.weights is None else self.weights
        )

    def typical_units(self, most: int) -> Int[np.ndarray, " chosen"]:
        """As `even_units`, of the population."""
        if self.weights is None:
            return self.even_units(most)
        running = self.masses[order := self.by_value()].cumsum()
        return order[running.searchsorted((np.arange(most) + 0.5) / most * running[-1])]

    @property
    def response(self) -> Float[np.ndarray, "unit d"]:
        return self.seen[:, : self.d]

    @property
    def cells(self) -> Float[np.ndarray, "unit cell"]:
        return self.seen if self.subjects else self.seen[:, : self.d + len(self.n_levels) + len(self.apart)]

    @property
    def observed(self) -> Observed:
        return Observed.of(self.seen, self.d, len(self.n_levels) + len(self.apart))

    @property
    def is_censored(self) -> Bool[np.ndarray, "unit d"]:
        return self.observed.is_interval & ~np.isin(self.y_names, list(self.source.recording.ratings))

    @property
    def categories(self) -> dict[str, tuple[Level, ...]]:
        return self.data.categories

    @property
    def kinds(self) -> dict[str, Kind]:
        return self.source.kinds

    @property
    def periods(self) -> dict[int, float]:
        """Of the angles, by their places among the user's columns."""
        names = self.of_kind("angle")
        return {j: self.kinds[name].period for j, name in zip(self.places(names), names, strict=True)}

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


def check_exact(observed: Observed, names: tuple[str, ...], among: Sequence[int]) -> None:
    is_inexact = (observed.is_interval | observed.has_error).any(axis=0)
    if found := [names[j] for j in among if is_inexact[j]]:
        raise InputError(
            f"The response {quote(found[0])} has limits, ratings or errors, which a model with factors, or a "
            "column of its kind, cannot use. "
            "Pass its values as plain numbers, or blank the cells beyond a limit."
        )
