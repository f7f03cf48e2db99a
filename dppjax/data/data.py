"""A checked response with its covariates."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data.coding import Coding, TreatmentCoding, encode
from dppjax.data.limits import MAX_COVARIATES, MAX_RESPONSES
from dppjax.data.names import count, find_name, listing, quote
from dppjax.data.record import Source, read_record, write_record
from dppjax.data.table import (
    Table,
    as_table,
    check_finite,
    check_same_order,
    column_names,
    complete_rows,
    row_labels,
    warn_of_lookalikes,
)
from dppjax.errors import InputError

_DROP = 'Fill them in, or pass missing="drop" to leave those rows out.'


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data:
    """A response and its covariates, checked, copied and coded as numbers. It cannot be changed.

    Args:
        y: A list, array, Series or frame, of shape (n,) or (n, d).
        x: Covariates in any of those forms, or a dict of columns. Text, boolean and categorical columns get
            one indicator for each category but the first.
        missing: "error" refuses rows with a missing value, and "drop" leaves them out.

    Attributes:
        response: The response, always with one column for each of `y_names`.
        x: The coded covariates, with one column for each of `x_names` and no intercept.
        kept: For each original row, whether it is in the data.
        row_labels: For each kept row, its label in the frame's index, or else its original position.

    Example:
        >>> data = Data([1.5, 2.0, 0.3], {"age": [31, 45, 27], "site": ["b", "a", "b"]})
        >>> data.x_names
        ('age', 'site[T.b]')
    """

    response: Float[np.ndarray, "n d"]
    x: Float[np.ndarray, "n p"]
    y_names: tuple[str, ...]
    x_names: tuple[str, ...]
    kept: Bool[np.ndarray, " rows"]
    row_labels: np.ndarray
    _source: Source
    _y_coding: Coding
    _x_coding: Coding

    def __init__(self, y: Any, x: Any = None, *, missing: str = "error") -> None:
        responses = as_table(y, "y", max_columns=MAX_RESPONSES)
        if not responses.columns:
            raise InputError("y has no columns. Pass at least one.")
        has_x = x is not None and not (isinstance(x, dict) and not x)
        covariates = as_table(x, "x") if has_x else Table("x", {}, responses.labels)
        if len(covariates) != len(responses):
            raise InputError(
                f"y has {count(len(responses), 'row')} but x has {len(covariates):,}, in "
                f"{listing(covariates.columns)}. Pass one row of x for each row of y."
            )
        if responses.is_indexed and covariates.is_indexed:
            check_same_order(responses.labels, covariates.labels, "y and x")
        labels = row_labels([responses, covariates])
        tables = [replace(table, labels=labels) for table in (responses, covariates)]
        # Text in the response is a worse fault than a missing value, so it is reported first.
        tables[0].matrix()
        kept = complete_rows(tables, missing, _DROP)
        self._code(Source(None, tables[0].take(kept), tables[1].take(kept), kept))
        warn_of_lookalikes(self._source.covariates)

    @classmethod
    def from_formula(cls, formula: str, frame: Any, *, missing: str = "error") -> "Data":
        """The data that a formula such as "log(gross) ~ year + C(country)" takes from a frame or a dict.

        "a + b ~ x" has two responses, and "y ~ 1" has no covariates. `x` never has an intercept column. Only
        listed functions may be used, so that a saved formula is safe to open.
        """
        from dppjax.data.formula import parse_formula

        names = column_names(frame)
        if names is None:
            raise InputError(f"frame is of type {type(frame).__name__}. Pass a frame or a dict of columns.")
        left, right = parse_formula(formula, names)
        used = list(dict.fromkeys(left.variables + right.variables))
        table = as_table(frame, "frame", only=used, max_columns=MAX_RESPONSES + MAX_COVARIATES)
        # As above, text in the response is reported before any missing value.
        for name in left.variables:
            table.numbers(name)
        kept = complete_rows([table], missing, _DROP)
        rows = table.take(kept)
        data = cls.__new__(cls)
        data._code(Source(formula, rows, rows, kept, tuple(names)), (left, right))
        warn_of_lookalikes(rows)
        return data

    def _code(self, source: Source, codings: tuple[Coding, Coding] | None = None) -> None:
        check_finite(source.responses)
        check_finite(source.covariates)
        y_coding, x_coding = codings or (
            TreatmentCoding(dict.fromkeys(source.responses.columns), source.responses.is_named),
            TreatmentCoding.learn(source.covariates),
        )
        arrays = {
            "response": np.ascontiguousarray(y_coding.apply(source.responses)),
            "x": np.ascontiguousarray(x_coding.apply(source.covariates)),
            "kept": source.kept,
            "row_labels": source.responses.labels,
        }
        if repeated := {name for name in x_coding.names if x_coding.names.count(name) > 1}:
            raise InputError(
                f"x has more than one coded column named {listing(sorted(repeated))}. Rename one."
            )
        for array in arrays.values():
            array.flags.writeable = False
        vars(self).update(arrays, y_names=y_coding.names, x_names=x_coding.names)
        vars(self).update(_source=source, _y_coding=y_coding, _x_coding=x_coding)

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
        """The number of response columns."""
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
        """Positions in `x`: all for None, or else those of the given names, positions, terms or variables.

        A term or a variable, such as "country", stands for all the columns coded from it.
        """
        width = len(self.x_names)
        if selectors is None:
            return tuple(range(width))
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
        return self.x.copy() if new_x is self.x else encode(self._x_coding, new_x, "x")

    def encode_response(self, new: Any) -> Float[np.ndarray, "m d"]:
        """Code new responses. The formula transforms a frame or dict; an array is on the scale of `y`."""
        if column_names(new) is None:
            return encode(TreatmentCoding(dict.fromkeys(self.y_names), is_named=False), new, "y")
        return encode(self._y_coding, new, "y")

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

        data._code(source, parse_formula(source.formula, source.frame_columns, source.centres_splines))
        again = np.hstack([data.response, data.x])
        if coded.shape != again.shape or (abs(coded - again) > 1e-8 * abs(again).max(axis=0)).any():
            raise InputError(
                "The saved formula no longer gives the saved columns. The file is damaged, or the installed "
                "formulaic codes it differently: use the version that saved it, or fit again."
            )
        # Another platform may round the last digit differently, and resumed chains need the same numbers.
        for name, array in (("response", coded[:, : data.d].copy()), ("x", coded[:, data.d :].copy())):
            array.flags.writeable = False
            vars(data)[name] = array
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        return Data.from_record, self.to_record()

    def __repr__(self) -> str:
        dropped = f", dropped={len(self.kept) - self.n}" if self.n < len(self.kept) else ""
        covariates = f", x=[{listing(self.x_names, 10)}]" if self.x_names else ""
        return f"Data(n={self.n}{dropped}, y=[{listing(self.y_names, 10)}]{covariates})"


def as_data(obj: Any) -> Data:
    """`obj` itself if it is a Data, and otherwise a Data with `obj` as its response."""
    return obj if isinstance(obj, Data) else Data(obj)


def variables(data: Data) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns that new rows need: for the response, and for the covariates."""
    return data._y_coding.variables, data._x_coding.variables
