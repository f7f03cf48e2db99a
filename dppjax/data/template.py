"""The index and dtypes of the user's pandas objects, for the answers that are frames."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dppjax.data.column import as_level, library_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Template:
    index: pd.Index | None = None  # of all the rows as given
    dtypes: dict[str, Any] = field(default_factory=dict)  # by the names of the columns

    @classmethod
    def of(cls, table: Any, *others: Any) -> Template:
        """The index is the first that any of them has."""
        indexes = (series.index.copy() for own in (table, *others) for series in _series(own).values())
        return cls(next(indexes, None), {name: series.dtype for name, series in _series(table).items()})

    def only(self, names: Container[str]) -> Template:
        return Template(self.index, {name: dtype for name, dtype in self.dtypes.items() if name in names})

    def to_record(self) -> dict[str, Any]:
        """Plain values for JSON."""
        import pandas as pd

        return {
            "index": _index_record(self.index),
            "dtypes": {name: _index_record(pd.Series([], dtype=own)) for name, own in self.dtypes.items()},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Template:
        dtypes = {name: _dtype_from(own) for name, own in record["dtypes"].items()}
        return cls(_index_from(record["index"]), dtypes)


def in_dtype(column: pd.Series, *dtypes: Any) -> pd.Series:
    """The column in the first of these dtypes that can hold its values, and otherwise as it is."""
    is_numeric = column.dtype.name != "category"
    for dtype in dtypes:
        if dtype is None or (is_numeric and dtype.kind not in "biuf"):
            continue
        with suppress(TypeError, ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            cast = (column if is_numeric else column.astype(object)).astype(dtype)
            if is_numeric and dtype.kind == "f":
                return cast
            firsts = column.notna() & ~column.duplicated()
            is_same = list(map(as_level, cast[firsts])) == list(map(as_level, column[firsts]))
            if is_same and cast.isna().equals(column.isna()):
                return cast
    return column


def _series(table: Any) -> dict[str, pd.Series]:
    if library_of(table) == "pandas" and not hasattr(table, "columns"):
        name = getattr(table, "name", None)
        table = {name if name and isinstance(name, str) else "y": table}
    pairs = table.items() if isinstance(table, Mapping) or library_of(table) == "pandas" else ()
    return {str(name): own for name, own in pairs if library_of(own) == "pandas" and hasattr(own, "iloc")}


def _index_record(index: Any) -> dict[str, Any]:
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        return {"levels": [_index_record(index.get_level_values(i)) for i in range(index.nlevels)]}
    record: dict[str, Any] = {
        "name": None if index.name is None else as_level(index.name),
        "dtype": str(index.dtype),
    }
    if isinstance(index, pd.RangeIndex):
        return record | {"range": [index.start, index.stop, index.step]}
    if isinstance(index.dtype, pd.CategoricalDtype):
        record |= {"categories": _index_record(index.dtype.categories), "ordered": bool(index.dtype.ordered)}
        return record | {"values": index.array.codes.tolist()}
    if index.dtype.kind in "mM" or isinstance(index.dtype, pd.PeriodDtype):
        return record | {"ticks": index.array.view("i8").tolist()}
    if isinstance(index.dtype, pd.IntervalDtype):
        ends = index.array.left, index.array.right
        return record | {"ends": [_index_record(pd.Index(end)) for end in ends]}
    values = [None if blank else as_level(label) for label, blank in zip(index, index.isna(), strict=True)]
    return record | {"values": values, "dates": all(type(label) is datetime.date for label in index)}


def _dtype_from(record: dict[str, Any]) -> Any:
    """A saved dtype. One that the installed pandas lacks becomes `object`."""
    import pandas as pd

    if "categories" in record:
        return pd.CategoricalDtype(_index_from(record["categories"]), record["ordered"])
    with suppress(TypeError, ValueError, NotImplementedError):
        return pd.api.types.pandas_dtype(str(record["dtype"]))
    return np.dtype(object)


def _index_from(record: dict[str, Any]) -> pd.Index:
    import pandas as pd

    if "levels" in record:
        return pd.MultiIndex.from_arrays([_index_from(level) for level in record["levels"]])
    name, dtype = record["name"], _dtype_from(record)
    if "range" in record:
        return pd.RangeIndex(*record["range"], name=name)
    if "categories" in record:
        return pd.Index(pd.Categorical.from_codes(record["values"], dtype=dtype), name=name)
    if "ends" in record:
        return pd.IntervalIndex.from_arrays(*map(_index_from, record["ends"]), dtype.closed, name)
    if "ticks" in record:
        ticks = np.array(record["ticks"], np.int64)
        if isinstance(dtype, pd.PeriodDtype):
            return pd.PeriodIndex.from_ordinals(ticks, freq=dtype.freq, name=name)
        return pd.Index(ticks, name=name).astype(dtype)
    values = map(datetime.date.fromisoformat, record["values"]) if record["dates"] else record["values"]
    index = pd.Index(list(values), dtype=object, name=name)
    with suppress(TypeError, ValueError):
        return index.astype(dtype)
    return index
