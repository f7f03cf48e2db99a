"""Lists, arrays, Series, frames and dicts as one kind of table, and the checks on its rows."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data.column import Column, Level, as_column, as_level, library_of
from dppjax.data.limits import MAX_COVARIATES, MAX_MAGNITUDE, check_size
from dppjax.data.names import Names, count, find_name, listing, name_rows, quote
from dppjax.data.spellings import READING, Reading
from dppjax.errors import DataWarning, InputError, warn


@dataclass(frozen=True)
class Table:
    """Columns of one length. `argument` is the table's name in messages, and `labels` are its rows'."""

    argument: str
    columns: dict[str, Column]
    labels: np.ndarray
    is_named: bool = True
    is_indexed: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    def subject(self, name: str) -> str:
        """How a message refers to a column."""
        if len(self.columns) == 1 and not self.is_named:
            return self.argument
        return f"{self.argument} column {quote(name)}"

    def take(self, rows: np.ndarray) -> "Table":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Table(self.argument, columns, self.labels[rows], self.is_named, self.is_indexed)

    def only(self, names: Iterable[str]) -> "Table":
        return replace(self, columns={name: self.columns[name] for name in names})

    def blanks(self) -> Bool[np.ndarray, "column n"]:
        return np.isnan([column.values for column in self.columns.values()]).reshape(-1, len(self))

    def numbers(self, name: str) -> Float[np.ndarray, " n"]:
        """A column that must be numeric."""
        return self.columns[name].as_numbers(self.subject(name), self.labels)

    def matrix(self) -> Float[np.ndarray, "n columns"]:
        """All the columns, which must be numeric."""
        return np.column_stack([np.empty((len(self), 0)), *map(self.numbers, self.columns)])


def column_names(obj: Any) -> list[str] | None:
    """The names in a frame, a dict, a list of dicts or a record array; None for anything else."""
    pairs = _named_columns(obj)
    return None if pairs is None else [name for name, _ in pairs]


def as_table(
    obj: Any, argument: str, *, only: Sequence[str] | None = None, max_columns: int = MAX_COVARIATES
) -> Table:
    """Copy `obj`. With `only`, take just those columns of a frame or dict, under those names."""
    pairs = _named_columns(obj)
    is_named = pairs is not None
    if pairs is not None:
        rows, pairs = _line_up(obj, pairs, argument, only)
        check_size(argument, rows, len(pairs), max_columns)
    elif library_of(obj) in ("pandas", "polars") and hasattr(obj, "to_frame") and hasattr(obj, "dtype"):
        check_size(argument, len(obj), 1)
        is_named = isinstance(obj.name, str) and obj.name != ""
        rows, pairs = len(obj), [(obj.name if is_named else "", _vector(obj, argument))]
    else:
        array = as_array(obj, argument)
        if array.ndim not in (1, 2):
            found = "is a single value" if array.ndim == 0 else f"has shape {array.shape}"
            raise InputError(f"{argument} {found}. Pass one row per observation: shape (n,) or (n, columns).")
        array = array[:, None] if array.ndim == 1 else array
        check_size(argument, len(array), array.shape[1], max_columns)
        rows, pairs = len(array), [("", values) for values in array.T]
    if rows == 0:
        raise InputError(f"{argument} is empty. Pass at least one row.")
    if not is_named:
        is_one_response = argument == "y" and len(pairs) == 1
        pairs = [
            ("y" if is_one_response else f"{argument}{j}", values) for j, (_, values) in enumerate(pairs)
        ]
    labels = _index(obj, argument)
    columns = {}
    for name, values in pairs:
        subject = f"{argument} column {quote(name)}" if is_named or len(pairs) > 1 else argument
        reading = getattr(values, "attrs", {}).get(READING, {}).get(getattr(values, "name", ""), ())
        column = replace(as_column(values, subject), reading=Reading(*reading))
        # A bare boolean array is an indicator, and keeps its plain name.
        columns[name] = Column(column.values) if not is_named and column.levels == (False, True) else column
    return Table(
        argument, columns, np.arange(rows) if labels is None else labels, is_named, labels is not None
    )


def as_array(obj: Any, argument: str) -> np.ndarray:
    """`obj` as a NumPy array of any type and shape, copied only if it must be."""
    if isinstance(obj, np.ma.MaskedArray):
        return obj
    if obj is None or isinstance(obj, set | frozenset | Iterator) or hasattr(obj, "toarray"):
        raise InputError(
            f"{argument} is of type {type(obj).__name__}. Pass a list, a dense array or a frame."
        )
    if isinstance(obj, str | os.PathLike):
        raise InputError(
            f"{argument} is the text {quote(str(obj))}, not data. Read a file with dppjax.read_table, and "
            "give a formula to Data.from_formula."
        )
    if isinstance(obj, list | tuple | range):
        check_size(argument, len(obj), 1)
    try:
        if isinstance(obj, list | tuple) and any(map(np.ma.isMaskedArray, obj)):  # NumPy would drop the masks
            return np.ma.stack([np.ma.asarray(row) for row in obj])
        array = np.asarray(obj)
        # NumPy would turn the numbers and NaNs in a mixed list into text.
        return np.asarray(obj, dtype=object) if array.dtype.kind in "US" else array
    except ValueError:
        raise InputError(f"{argument} has rows of unequal length. Give every row the same columns.") from None
    except TypeError as error:
        raise InputError(
            f"{argument} cannot be read as an array ({str(error).splitlines()[0]}). Pass concrete values: "
            "not a random key, and not from inside jit or vmap."
        ) from None


def complete_rows(tables: Sequence[Table], missing: str, remedy: str) -> Bool[np.ndarray, " n"]:
    """The rows with no missing value. Unless `missing` is "drop", any other row is an error."""
    if not isinstance(missing, str) or missing not in ("error", "drop"):
        raise InputError(f'missing must be "error", "drop" or "marginalize", not {quote(missing)}.')
    absent = np.zeros(len(tables[0]), bool)
    places = []
    for table in tables:
        for name, column in table.columns.items():
            if (here := np.isnan(column.values)).any():
                absent |= here
                written = f" (written as {listing(words)})" if (words := column.reading.missing_words) else ""
                places.append(f"{here.sum():,} in {table.subject(name)}{written}")
    where = ", ".join(places[:10]) + (", ..." if len(places) > 10 else "")
    if absent.all():
        raise InputError(f"Every row has a missing value (NaN): {where}. Fill them in or use other columns.")
    if absent.any() and missing == "error":
        rows = name_rows(row_labels(tables)[absent])
        raise InputError(f"Values are missing (NaN) in {rows} of {len(absent):,}: {where}. {remedy}")
    return ~absent


def kept_rows(responses: Table, covariates: Table, missing: str) -> Bool[np.ndarray, " n"]:
    """To marginalize, a row needs one response and all its covariates."""
    if not isinstance(missing, str) or missing != "marginalize":
        remedy = 'Fill them in, or pass missing="drop" to leave those rows out'
        if len(responses.columns) > 1 and responses.blanks().any():
            remedy += ', or missing="marginalize" to use the responses that they have'
        else:
            remedy += '; missing="marginalize" keeps a row that has some of several responses'
        return complete_rows([responses, covariates], missing, f"{remedy}.")
    kept = ~responses.blanks().all(axis=0) & complete_rows([covariates], "drop", "")
    for name, blanks in zip(responses.columns, responses.blanks(), strict=True):
        if blanks[kept].all():
            raise InputError(f"{responses.subject(name)} is blank in every usable row. Leave it out.")
    return kept


def row_labels(tables: Sequence[Table]) -> np.ndarray:
    """The first frame index among the tables, or else the rows' positions."""
    return next((table.labels for table in tables if table.is_indexed), tables[0].labels)


def check_finite(table: Table) -> None:
    """Refuse infinite values, and those whose squares would be."""
    for name, column in table.columns.items():
        if (infinite := np.isinf(column.values)).any():
            raise InputError(
                f"{table.subject(name)} is infinite in {name_rows(table.labels[infinite])}. Pass finite "
                "values: correct or remove those rows."
            )
        if (huge := np.abs(column.values) > MAX_MAGNITUDE).any():
            raise InputError(
                f"{table.subject(name)} passes the limit of {MAX_MAGNITUDE:g} in "
                f"{name_rows(table.labels[huge])}. Rescale it, or remove those rows."
            )


def warn_of_lookalikes(table: Table) -> None:
    """Warn of categories that differ only as a slip in typing would make them."""
    for name, column in table.columns.items():
        seen: dict[str, Level] = {}
        for level in column.levels or () if column.is_text else ():
            plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().rstrip(". ").split())
            # Short codes, such as the genotypes Aa and AA, differ in case on purpose.
            if len(plain) > 2 and seen.setdefault(plain, level) != level:
                warn(
                    f"{table.subject(name)} has both {quote(seen[plain])} and {quote(level)}, which count as "
                    "different categories. If they are one, spell them alike.",
                    DataWarning,
                )
                break


def warn_of_changes(categorical: Table) -> None:
    """A file's reader cannot know which columns hold categories, so it leaves word of what it changed."""
    for name, column in categorical.columns.items():
        if change := column.reading.change:
            remedy = f"To keep its text, read the file with as_text=[{quote(name)}]."
            warn(f"{categorical.subject(name)} holds categories, but {change} {remedy}", DataWarning)


def filled_rows(obj: Any, name: str) -> Bool[np.ndarray, " #n"]:
    """Where a named column has a value. One that could not be a response has none."""
    try:
        return ~as_table(obj, name, only=[name]).blanks()[0]
    except InputError:
        return np.zeros(1, bool)


def check_same_order(first: np.ndarray, second: np.ndarray, subject: str) -> None:
    """Refuse two indexes that show that pairing rows by position would mismatch them."""
    if not np.array_equal(first, second) and Counter(first.tolist()) == Counter(second.tolist()):
        raise InputError(
            f"{subject} have the same index labels in different orders. Sort them alike with sort_index(), "
            "or pass arrays to pair rows by position."
        )


def _named_columns(obj: Any) -> list[tuple[str, Any]] | None:
    library = library_of(obj)
    if library == "polars" and hasattr(obj, "collect"):
        raise InputError("The frame is lazy. Call its collect() first.")
    if isinstance(obj, Mapping) or (library == "pandas" and hasattr(obj, "columns")):
        return [(str(name), values) for name, values in obj.items()]
    if isinstance(obj, list | tuple) and obj and all(isinstance(row, Mapping) for row in obj):
        keys = dict.fromkeys(key for row in obj for key in row)
        return [(str(key), [row.get(key) for row in obj]) for key in keys]
    if library == "polars" and hasattr(obj, "get_columns"):
        return [(series.name, series) for series in obj.get_columns()]
    if library == "pyarrow" and hasattr(obj, "column_names"):
        return _named_columns(obj.to_pandas())
    if isinstance(obj, np.ndarray) and obj.dtype.names:
        return [(name, obj[name]) for name in obj.dtype.names]
    return None


def _line_up(
    obj: Any, pairs: list[tuple[str, Any]], argument: str, only: Sequence[str] | None
) -> tuple[int, list[tuple[str, Any]]]:
    """The number of rows and the wanted columns as vectors, with single values repeated for every row."""
    names = Names(name for name, _ in pairs)
    chosen = (
        {name: find_name(name, names, argument) for name in only}
        if only is not None
        else dict(zip(names, names, strict=True))
    )
    if repeated := [name for name, times in Counter(names).items() if times > 1 and name in chosen.values()]:
        raise InputError(f"{argument} has more than one column named {listing(repeated)}. Rename them.")
    source = dict(pairs)
    vectors = {
        name: _vector(source[found], f"{argument} column {quote(found)}") for name, found in chosen.items()
    }
    lengths = {name: len(vector) for name, vector in vectors.items() if vector.shape != ()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{quote(name)} has {count(length, 'row')}" for name, length in lengths.items())
        raise InputError(f"The columns of {argument} differ in length: {sizes}. Make them equally long.")
    if not vectors:
        return (max(map(np.size, obj.values()), default=0) if isinstance(obj, Mapping) else len(obj)), []
    rows = next(iter(lengths.values()), 1)
    return rows, [(name, v if name in lengths else np.repeat(v, rows)) for name, v in vectors.items()]


def _vector(values: Any, subject: str) -> Any:
    """A Series, or an array of at most one dimension."""
    if library_of(values) == "pandas" and getattr(values, "ndim", 0) == 1:
        import pandas as pd

        return values if isinstance(values, pd.Series) else pd.Series(values)
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return values
    array = (
        np.array(values, object) if values is None or isinstance(values, str) else as_array(values, subject)
    )
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim > 1:
        raise InputError(f"{subject} has shape {array.shape}. Give each column its own name and shape (n,).")
    return array


def _index(obj: Any, argument: str) -> np.ndarray | None:
    """The index of a pandas object, or of those in a dict, as integers or else as plain labels."""
    if isinstance(obj, Mapping):
        indexes = [index for values in obj.values() if (index := _index(values, argument)) is not None]
        for other in indexes[1:]:
            check_same_order(indexes[0], other, f"The columns of {argument}")
        return indexes[0] if indexes else None
    if library_of(obj) != "pandas" or not hasattr(obj, "index"):
        return None
    if isinstance(obj.index.dtype, np.dtype) and obj.index.dtype.kind == "i":
        return np.array(obj.index, dtype=np.int64)
    return np.array([as_level(label) for label in obj.index], dtype=object)
