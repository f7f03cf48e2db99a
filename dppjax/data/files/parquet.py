"""Parquet files."""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from dppjax.data.files.cells import numbers_among
from dppjax.data.limits import check_size
from dppjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:1000])


def read_parquet(content: bytes, name: str, missing: frozenset[str] | None) -> pd.DataFrame:
    """The file's columns with their stored types. A named index becomes a column."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_size(name, rows, columns, max_columns=columns)
        long_types = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        frame = _with_odd_times_as_text(file.read()).to_pandas(types_mapper=long_types.get)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Copy or export it again.") from None
    if frame.empty:
        raise InputError(f"{name} is empty. Give a file with at least one row of data.")
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame.columns = [" ".join(str(column).split()) for column in frame.columns]
    for position, (_, column) in enumerate(frame.items()):
        frame.isetitem(position, _plain(column.mask(_is_among(column, missing)) if missing else column))
    return frame


def _with_odd_times_as_text(table: Any) -> Any:
    """Python's dates and times have no nanoseconds, and no year after 9999."""
    import pyarrow as pa

    def has_times(kind: Any) -> bool:
        return pa.types.is_temporal(kind) or any(
            has_times(kind.field(i).type) for i in range(kind.num_fields)
        )

    def as_text(kind: Any) -> Any:
        if pa.types.is_struct(kind):
            return pa.struct([own.with_type(as_text(own.type)) for own in kind])
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            return pa.large_list(as_text(kind.value_type))
        return pa.string() if pa.types.is_temporal(kind) else kind

    for position, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        try:
            if has_times(field.type):
                column.to_pandas()
        except (ValueError, OverflowError):
            table = table.set_column(position, field.name, column.cast(as_text(field.type)))
    return table


def _is_among(column: pd.Series, spellings: frozenset[str]) -> np.ndarray:
    """In the column's own type: -999.9 is another number in float32, and False is not 0."""
    if column.dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=np.nan)
            return np.isin(values, np.array(numbers_among(spellings), values.dtype))
    exact = {Decimal(text) if text.lstrip("+-").isdecimal() else text for text in spellings}
    exact |= {Decimal(repr(number)) for number in numbers_among(spellings) if abs(number) < 2**53}

    def is_listed(value: object) -> bool:
        if isinstance(value, bool | np.bool_):
            return str(value) in spellings
        value = value.item() if isinstance(value, np.integer) else value
        return isinstance(value, str | int | float | Decimal) and (value in exact or value in spellings)

    return np.array([is_listed(value) for value in column], bool)


def _plain(column: pd.Series) -> pd.Series:
    """Long integers in NumPy's types, unless a missing value would then cost them digits."""
    if column.dtype.name not in ("Int64", "UInt64"):
        return column
    if not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    floats = column.astype(float)
    return column if (floats.abs() >= 2**53).any() else floats
