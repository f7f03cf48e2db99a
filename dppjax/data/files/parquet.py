"""Parquet files."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax.data.files.cells import numbers_among, parse_number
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
        size = (file := pq.ParquetFile(pa.BufferReader(content))).metadata
        check_size(name, size.num_rows, size.num_columns, max_columns=size.num_columns)
        frame = file.read().to_pandas(
            types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
        )
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(
            f"{name} is a damaged Parquet file, or has a column that pandas cannot hold ({error}). Export it "
            "again, without that column."
        ) from None
    if frame.empty:
        raise InputError(f"{name} is empty. Give a file with at least one row of data.")
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame.columns = [" ".join(str(column).split()) for column in frame.columns]
    for position, (_, column) in enumerate(frame.items()):
        frame.isetitem(position, _plain(column.mask(_is_among(column, missing)) if missing else column))
    return frame


def _is_among(column: pd.Series, spellings: frozenset[str]) -> np.ndarray:
    """As each value is written: -999.9 is another number in float32, and False is not 0."""
    numbers = numbers_among(spellings)
    return np.array(
        [own in spellings or parse_number(own, ".") in numbers for own in map(str, column.array)], bool
    )


def _plain(column: pd.Series) -> pd.Series:
    """Long integers in NumPy's types, unless a missing value would then cost them digits."""
    if column.dtype.name not in ("Int64", "UInt64"):
        return column
    if not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    floats = column.astype(float)
    return column if (floats.abs() >= 2**53).any() else floats
