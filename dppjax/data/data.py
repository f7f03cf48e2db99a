"""A checked response with its covariates."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.by_cell import read_errors
from dppjax.data.coding import Coding, TreatmentCoding, encode, new_table, warn_of_misspellings
from dppjax.data.column import Level
from dppjax.data.intake import Intake, Options, from_frame, from_tables
from dppjax.data.kinds import check_exposures, check_values
from dppjax.data.names import count, find_name, listing, name_rows, quote
from dppjax.data.observed import Seen
from dppjax.data.record import Source, read_record, write_record
from dppjax.data.responses import (
    ResponseCoding,
    warn_of_zeros,
)
from dppjax.data.table import (
    Table,
    check_finite,
    column_names,
    warn_of_changes,
    warn_of_lookalikes,
)
from dppjax.errors import InputError


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data:
    """A response and its covariates, checked, copied and coded as numbers. It cannot be changed.

    Args:
        y: A list, array, Series or frame, of shape (n,) or (n, d).
        x: Covariates in any of those forms, or a dict of columns. Text, boolean and categorical columns get
            one indicator for each category but the first.
        missing: "error" refuses rows with a missing value, and "drop" leaves them out. "marginalize" keeps a
            row that has any response and all its covariates, and uses the cells that it has.
        categorical: The columns of `y` that hold categories, by name or position. A column of two values
            is categorical unless it is in `kinds`.
        kinds: A dict from columns of `y` to "real", "count", "positive", or an angle with its period, as in
            "angle:360"; or one kind for all. A positive, skewed column that is left out may get a log scale.
        exposure: The time or size over which each row was counted: values, the name of a column of `x`, or a
            dict of those by count. Values become the last covariate, "exposure", which new rows need too.
        subject: Whose each row is: identifiers, or the name of a column of `x`. A subject has one label.
        random: Random effects for each subject: True for an intercept, or the covariates with slopes too.
        counts: How many times each row was observed.
        weights: Survey weights: how many of the population each row stands for, up to a factor.
        floor: A detection limit. A cell at or below it is known only to be that low, as is text such as "ND".
            Pass a number, a dict by column, a table with one for each cell, True for each cell that holds its
            own limit, or "auto" for the columns whose least value is piled up.
        ceiling: The same at the top.
        ordinal: The columns that hold ratings, by name or position: numbers, or ordered categories. A rating
            is the interval of a latent value whose cuts give each rating its share of a normal law.
        errors: Known standard errors, in any of `floor`'s forms, or a covariance for each row, with the shape
            (n, d, d). The mixture is then that of the true values.

    Attributes:
        x: The coded covariates, with one column for each of `x_names` and no intercept.
        kept: For each original row, whether it is in the data.
        row_labels: For each kept row, its label in the frame's index, or else its original position.
        counts: For each kept row, how many times it was observed.

    Example:
        >>> data = Data([1.5, 2.0, 0.3], {"age": [31, 45, 27], "site": ["b", "a", "b"]})
        >>> data.x_names
        ('age', 'site[T.b]')
    """

    x: Float[np.ndarray, "n p"]
    y_names: tuple[str, ...]
    x_names: tuple[str, ...]
    kept: Bool[np.ndarray, " rows"]
    row_labels: np.ndarray
    counts: Int[np.ndarray, " n"]
    _seen: Seen
    _source: Source
    _y_coding: ResponseCoding
    _x_coding: Coding

    def __init__(
        self,
        y: Any,
        x: Any = None,
        *,
        missing: str = "error",
        categorical: Any = None,
        subject: Any = None,
        random: Any = None,
        kinds: Any = None,
        exposure: Any = None,
        counts: Any = None,
        weights: Any = None,
        floor: Any = None,
        ceiling: Any = None,
        ordinal: Any = None,
        errors: Any = None,
    ) -> None:
        options = Options(missing, subject, kinds, exposure, counts, weights, floor, ceiling, ordinal, errors)
        self._take_in(from_tables(y, x, categorical, random, options), errors)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Any,
        *,
        missing: str = "error",
        subject: Any = None,
        kinds: Any = None,
        exposure: Any = None,
        counts: Any = None,
        weights: Any = None,
        floor: Any = None,
        ceiling: Any = None,
        ordinal: Any = None,
        errors: Any = None,
    ) -> "Data":
        """The data that a formula such as "log(gross) ~ year + C(country)" takes from a frame or a dict.

        "a + b ~ x" has two responses, "a + C(g) ~ x" a categorical one, and "y ~ 1" no covariates. `x` never
        has an intercept column. Only listed functions may be used, so that a saved formula is safe to open.
        The left may state kinds, as in "count(visits) + positive(spend) + angle(hour, 24) ~ 1". `exposure`
        names a column, and `counts`, `weights` and `subject` may. "y ~ t + (1 + t | id)" has subjects with
        random effects. Limits are on the scale of the frame's columns, and `errors`
        on that of the formula's left.
        """
        options = Options(missing, subject, kinds, exposure, counts, weights, floor, ceiling, ordinal, errors)
        data = cls.__new__(cls)
        data._take_in(from_frame(formula, frame, options), errors)
        return data

    def _take_in(self, intake: Intake, errors: Any) -> None:
        self._code(intake.source, intake.codings)
        self._add_errors(errors, intake.marked)
        warn_of_zeros(self.counts)
        categorical = {*self._y_coding.levels, *self._x_coding.levels_of}
        for table in intake.as_given:
            warn_of_lookalikes(table.take(self.kept))
            warn_of_changes(table.only(name for name in table.columns if name in categorical))

    def _code(self, source: Source, codings: tuple[Coding, Coding] | None = None) -> None:
        check_finite(source.responses)
        check_finite(source.covariates)
        if not source.counts.any():
            raise InputError("counts is 0 in every usable row, which leaves no data. Check the counts.")
        numeric = [name for name in source.responses.columns if name not in source.categorical]
        of_numbers, x_coding = codings or (
            TreatmentCoding(dict.fromkeys(numeric), source.responses.is_named),
            TreatmentCoding.learn(source.covariates),
        )
        y_coding = ResponseCoding.learn(of_numbers, source.responses, source.categorical)
        if changed := [name for name in source.recording.ratings if name not in of_numbers.names]:
            raise InputError(
                f"formula: {quote(changed[0])} is ordinal, so write it as it is, in no function."
            )
        seen = source.recording.observe(source.responses, y_coding, source.errors)
        self._hold(_seen=seen, x=x_coding.apply(source.covariates))
        self._hold(kept=source.kept, row_labels=source.responses.labels, counts=source.counts)
        if repeated := {name for name in x_coding.names if x_coding.names.count(name) > 1}:
            raise InputError(
                f"x has more than one coded column named {listing(sorted(repeated))}. Rename one."
            )
        vars(self).update(y_names=of_numbers.names, x_names=x_coding.names)
        vars(self).update(_source=source, _y_coding=y_coding, _x_coding=x_coding)
        check_values(source.kinds, self.y_names, self.response, self.row_labels)
        for name in set(source.exposures.values()):
            source.covariates.numbers(name)
        check_exposures(self.x[:, self._exposures] > 0, self.row_labels)

    @property
    def _exposures(self) -> list[int]:
        return [j for j, name in enumerate(self.x_names) if name in self._source.exposures.values()]

    def _add_errors(self, errors: Any, as_given: Table) -> None:
        is_seen = self.align(~np.isnan(self.response), False)
        if (covariances := read_errors(errors, as_given, self.y_names, is_seen)) is not None:
            source = replace(self._source, errors=covariances[self.kept])
            self._hold(_seen=source.recording.observe(source.responses, self._y_coding, source.errors))
            vars(self).update(_source=source)

    def _hold(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            vars(self)[name] = held = np.ascontiguousarray(array)
            held.flags.writeable = False

    @property
    def response(self) -> Float[np.ndarray, "n d"]:
        """The numeric responses, always with one column for each of `y_names`.

        A blank is NaN, and a censored cell holds its limit.
        """
        return self._seen[:, : len(self.y_names)]

    @property
    def categories(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each categorical response."""
        return dict(self._y_coding.levels)

    @property
    def total(self) -> int:
        """The number of observations: the sum of the kept rows' counts."""
        return int(self.counts.sum())

    @property
    def y(self) -> Float[np.ndarray, "n *d"]:
        """The response: shape (n,) if there is one column, and (n, d) otherwise."""
        return self.response[:, 0] if self.d == 1 else self.response

    @property
    def n(self) -> int:
        """The number of kept rows."""
        return self.response.shape[0]

    @property
    def d(self) -> int:
        """The number of numeric response columns."""
        return self.response.shape[1]

    def align(self, values: Any, fill: Any) -> np.ndarray:
        """Spread values, one for each kept row, over the original rows, with `fill` in the dropped ones."""
        values = np.asarray(values)
        if values.shape[:1] != (self.n,):
            raise InputError(
                f"values has shape {values.shape}. Pass one for each of the {self.n:,} kept rows."
            )
        filler = np.asarray(fill)
        is_mixed = (values.dtype.kind in "US") != (filler.dtype.kind in "US")
        dtype = object if is_mixed else np.result_type(values, filler)
        spread = np.full((len(self.kept), *values.shape[1:]), fill, dtype=dtype)
        spread[self.kept] = values
        return spread

    def columns(self, selectors: str | int | Iterable[str | int] | None = None) -> tuple[int, ...]:
        """Positions in `x` of the given names, positions, terms or variables; or all for None.

        A term or a variable, such as "country", stands for all the columns coded from it. None leaves out
        exposures, and terms that have only random effects.
        """
        width = len(self.x_names)
        if selectors is None:
            unused = {*self._exposures, *self.columns(getattr(self._source.subjects, "only_random", ()))}
            return tuple(j for j in range(width) if j not in unused)
        groups = {**self._x_coding.groups, **{name: (j,) for j, name in enumerate(self.x_names)}}
        positions: list[int] = []
        is_single = isinstance(selectors, str) or not isinstance(selectors, Iterable)
        for selector in [selectors] if is_single else selectors:  # type: ignore[union-attr]
            if isinstance(selector, str):
                positions += groups[find_name(selector, list(groups), "x")]
            elif (
                isinstance(selector, numbers.Integral)
                and not isinstance(selector, bool)
                and -width <= int(selector) < width
            ):
                positions.append(int(selector) % width)
            else:
                raise InputError(
                    f"{quote(selector)} is not a name or position among the {count(width, 'column')} of x. "
                    f"The choices are: {listing(groups, 30)}."
                )
        return tuple(dict.fromkeys(positions))

    def encode(self, new_x: Any) -> Float[np.ndarray, "m p"]:
        """Code new rows of covariates as the fitted ones were.

        A frame, a dict or a list of dicts is read by name, and other columns are ignored. An array is read
        by position, as the original variables or as the columns of `x`, whichever its width fits. A vector
        is a column if there is one variable, and otherwise a single row.
        """
        x = self.x.copy() if new_x is self.x else encode(self._x_coding, new_x, "x")
        check_exposures(x[:, self._exposures] > 0, np.arange(len(x)))
        return x

    def encode_response(self, new: Any) -> Float[np.ndarray, "m cell"]:
        """Code new responses. The formula transforms a frame or dict; an array is on the scale of `y`.

        Categorical responses come last, as positions among their levels.
        """
        return self._see(new)[:, : self.d + len(self.categories)]

    def _see(self, new: Any, partial: bool = False) -> Seen:
        """New rows were recorded as the fitted ones were. A `Data` brings its own limits and errors too."""
        coding, recording = self._y_coding, self._source.recording

        def observe(table: Table, errors: Any = None) -> Seen:
            seen = recording.observe(recording.apply(table, coding), coding, errors)
            check_values(self._source.kinds, self.y_names, seen, table.labels)
            return seen

        if isinstance(new, Data):
            table, errors = new._source.responses, new._source.errors
            # A few rows may have two values in a numeric column, or not show that a categorical one has.
            numbers = {
                name: table.columns[name].levels_as_numbers()
                for name in new.categories
                if name in self.y_names
            }
            table = replace(table, columns=table.columns | numbers)
            is_alike = set(new._y_coding.names) == set(coding.names)
            if (
                not is_alike
                or new._y_coding.variables != coding.variables
                or (errors is not None and new.d != self.d)
            ):
                raise InputError(
                    f"The new Data has the responses {listing(new._y_coding.names, 10)}, and the fit has "
                    f"{listing(coding.names, 10)}. Make it from the same columns, in the same way."
                )
            return observe(table, errors)
        coding = coding.plain() if column_names(new) is None else coding
        table, is_coded = new_table(coding, new, "y", partial)
        if coding is self._y_coding and not is_coded:
            warn_of_misspellings(new, table, self._x_coding.variables)
        is_blank = table.blanks().all(axis=0)  # such a row would have the density 1
        if is_blank.any() and not partial and not self._source.marginalizes:
            raise InputError(
                f"Values are missing (NaN) in every response of {name_rows(table.labels[is_blank])}. "
                "Fill them in or leave those rows out."
            )
        if is_coded or coding is not self._y_coding:
            coding, recording = coding.plain(), recording.coded(self._y_coding.numeric)
        return observe(table)

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values for JSON and non-empty numeric arrays, from which `from_record` rebuilds the data."""
        return write_record(self._source, self.response, self.x)

    @classmethod
    def from_record(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Data":
        """Rebuild the data from `to_record`'s output, which is checked as fresh input is."""
        source, coded = read_record(meta, arrays)
        data = cls.__new__(cls)
        if source.formula is None:
            data._code(source)
            return data
        from dppjax.data.formula import parse_formula

        sides = parse_formula(
            source.formula, source.frame_columns, source.centres_splines, source.categorical
        )
        data._code(source, sides[:2])
        again = np.hstack([data.response, data.x])
        if coded.shape != again.shape or not np.allclose(
            coded, again, rtol=0, atol=1e-8 * np.nanmax(abs(again), axis=0, initial=0), equal_nan=True
        ):
            raise InputError(
                "The saved formula no longer gives the saved columns. The file is damaged, or the installed "
                "formulaic codes it differently: use the version that saved it, or fit again."
            )
        # Another platform may round the last digit differently, and resumed chains need the same numbers.
        data._hold(_seen=np.hstack([coded[:, : data.d], data._seen[:, data.d :]]), x=coded[:, data.d :])
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        return Data.from_record, self.to_record()

    def __repr__(self) -> str:
        dropped = f", dropped={len(self.kept) - self.n}" if self.n < len(self.kept) else ""
        covariates = f", x=[{listing(self.x_names, 10)}]" if self.x_names else ""
        total = f", total={self.total}" if (self.counts != 1).any() else ""
        return f"Data(n={self.n}{total}{dropped}, y=[{listing(self._y_coding.names, 10)}]{covariates})"


def as_data(obj: Any) -> Data:
    """`obj` itself if it is a Data, and otherwise a Data with `obj` as its response."""
    return obj if isinstance(obj, Data) else Data(obj)
