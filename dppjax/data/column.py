"""One column of any library's, as numbers or as codes of categories."""

import datetime
import math
import numbers
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.limits import MAX_CATEGORIES
from dppjax.data.names import listing, quote
from dppjax.data.spellings import MISSING_NUMBER, Reading
from dppjax.errors import InputError

Level = str | bool | int | float

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# A number with a currency, a unit or a bound, as in "$56.7M", "12 %" or "<0.5".
AMOUNT = re.compile(r"[-+−(<>~≤≥]?\s?[$€£¥]?\s?-?\d[\d.,' ]*([eE][-+]?\d+)?\s?([%$€£¥)*]|[A-Za-z]{1,2})?")
# A value that is known only to lie beyond a limit, as laboratories write it.
_BEYOND = re.compile(r"(?P<sign>[<≤>≥])?=?\s*(?P<number>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)")
# The same, where the cell leaves the limit unsaid. The keys are the sides.
_BEYOND_WORDS = {
    -1: re.compile(r"(?i)n[./]?d\.?|not detected|non-?detect|nil|b[dq]l|bl[odq]{1,2}|[<≤]=?\s*[a-z. ]*"),
    1: re.compile(r"(?i)a[lq]{2}|tntc|[>≥]=?\s*[a-z. ]*"),
}
_DECIMAL_COMMA = re.compile(r"\b0,|,(?!\d{3}\b)\d")  # one that cannot mark thousands
_POINT = re.compile(r"\.\d")
_DATE = re.compile(r"(-?\d{4,}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})([T ].*)?|-?\d+:\d\d:\d\d(\.\d+)?")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """Numbers, or positions in `levels` if there are levels. NaN marks a missing value in both.

    `is_text` says that the levels were inferred from text, which may be numbers with a typing error.
    """

    values: Float[np.ndarray, " n"]
    levels: tuple[Level, ...] | None = None
    is_text: bool = False
    reading: Reading = field(default_factory=Reading)
    is_ordered: bool = False  # whether the levels were given in an order
    sides: Int[np.ndarray, " n"] | None = None  # -1 where the true value is at most this one, and 1 at least

    @property
    def is_boolean(self) -> bool:
        return self.levels is not None and all(isinstance(level, bool) for level in self.levels)

    def take(self, rows: np.ndarray) -> "Column":
        """These rows, without the levels that none of them has."""
        values = self.values[rows]
        if self.levels is None or self.is_boolean:
            return replace(self, values=values, sides=None if self.sides is None else self.sides[rows])
        used, codes = _distinct(values)
        return Column(codes, tuple(self.levels[int(code)] for code in used), self.is_text)

    def as_categories(self) -> "Column":
        """The same column, with each distinct number as a level."""
        if self.levels is not None:
            return self
        distinct, codes = _distinct(self.values)
        return Column(codes, tuple(as_level(value) for value in distinct))

    def levels_as_numbers(self) -> "Column":
        """The column as numbers if no level is text, and otherwise as it is."""
        if self.levels is None or any(isinstance(level, str) for level in self.levels):
            return self
        return Column(np.append(np.array(self.levels, float), np.nan)[self._codes()])

    def with_limits_read(self) -> "Column":
        """As numbers, if only text such as "<0.5" or ">100" keeps it from being so.

        A word such as "ND" or "<LOD" becomes infinite, until the column's limit takes its place.
        """
        texts = [str(level).strip() for level in self.levels or () if self.is_text]
        if any(_DECIMAL_COMMA.search(text) for text in texts) and not any(map(_POINT.search, texts)):
            texts = [text.replace(",", ".") for text in texts]
        found = [own for text in texts if (own := _value_and_side(text))]
        if len(found) < len(texts) or not any(side for _, side in found):
            return self
        values, sides = np.array([*found, (np.nan, 0)])[self._codes()].T
        return Column(values, sides=sides.astype(np.int8))

    def as_numbers(self, subject: str, labels: np.ndarray, hint: str = "") -> Float[np.ndarray, " n"]:
        """The values as numbers, or an error about `subject` that names a row by its label."""
        if self.levels is None:
            return self.values
        if self.is_boolean:
            return self.levels_as_numbers().values
        if not self.is_text:
            raise InputError(
                f"{subject} is categorical, but numbers are needed. Convert it to numbers.{hint}"
            )
        self._refuse_missing_words(subject, labels)
        if all(_NUMBER.fullmatch(str(level).strip()) for level in self.levels):
            raise InputError(
                f"{subject} holds numbers written as text, such as {self._culprit(labels)}. Convert it to "
                "numbers, all with a decimal point."
            )
        raise InputError(
            f"{subject} must be numbers, but has the text {self._culprit(labels)}. Write plain numbers, and "
            f"leave missing values empty.{hint}"
        )

    def check_categories(self, subject: str, labels: np.ndarray) -> None:
        """Refuse levels that are too many, or that are more likely numbers or dates than categories."""
        levels = self.levels or ()
        if self.is_text:
            amounts = [text for level in levels if AMOUNT.fullmatch(text := str(level).strip())]
            remedy = "or mark it as categorical, with astype('category') or with C(...) in a formula."
            if levels and all(_DATE.fullmatch(str(level)) for level in levels):
                raise InputError(
                    f"{subject} holds dates or times, such as {self._culprit(labels)}. Convert them to "
                    f"numbers, such as days since the first, {remedy}"
                )
            # A few whole numbers beside some text, as in 1, 2, "3+", are ordinary categories.
            if 2 * len(amounts) > len(levels) and (len(amounts) > 5 or any("." in text for text in amounts)):
                self._refuse_missing_words(subject, labels)
                raise InputError(
                    f"{subject} looks numeric, but has the text {self._culprit(labels)}. Write plain "
                    f"numbers, {remedy}"
                )
        if len(levels) > MAX_CATEGORIES:
            raise InputError(
                f"{subject} has {len(levels):,} categories, such as {self._culprit(labels)}, and the limit "
                f"is {MAX_CATEGORIES}. Merge the rare ones, or leave the column out."
            )

    def recode(self, levels: Sequence[Level], subject: str, labels: np.ndarray) -> np.ndarray:
        """The position of each row's value in `levels`, or an error that names one that is not there."""
        column = self.as_categories()
        # A file may show as numbers what another, with more rows, showed as text.
        position: dict[Level, int] = {str(level): code for code, level in enumerate(levels)}
        position |= {level: code for code, level in enumerate(levels)}
        found = [position.get(level, position.get(str(level), -1)) for level in column.levels or ()]
        codes = np.array(found, int)[column._codes()]
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            raise InputError(
                f"{subject} has the unseen category {column.describe(row, labels)}. Use one of the known "
                f"categories: {', '.join(map(quote, levels))}."
            )
        return codes

    def _refuse_missing_words(self, subject: str, labels: np.ndarray) -> None:
        """Raise an error if only words for a missing value keep the column from being numbers."""
        levels = [str(level).strip() for level in self.levels or ()]
        words = [level for level in levels if not _NUMBER.fullmatch(level)]
        if 0 < len(words) < len(levels) and all(word.casefold() in MISSING_NUMBER for word in words):
            raise InputError(
                f"{subject} must be numbers, but has the text {self._culprit(labels)}. If that means a "
                f"missing value, leave it empty, or add {listing(words)} to the file's na_values=, whose "
                "list replaces the usual spellings."
            )

    def _codes(self) -> np.ndarray:
        return np.nan_to_num(self.values, nan=-1).astype(int)

    def describe(self, row: int, labels: np.ndarray) -> str:
        assert self.levels is not None
        return f"{quote(self.levels[int(self.values[row])])} in row {quote(labels[row])}"

    def _culprit(self, labels: np.ndarray) -> str:
        """The first value that is no number, or else the first value."""
        texts = [str(level).strip() for level in self.levels or ()]
        ranks = [1 if _NUMBER.fullmatch(text) else 2 if _value_and_side(text) else 3 for text in texts]
        return self.describe(int(np.argmax(np.array([*ranks, 0])[self._codes()])), labels)


def _value_and_side(text: str) -> tuple[float, int] | None:
    if match := _BEYOND.fullmatch(text):
        return float(match["number"]), {"<": -1, "≤": -1, ">": 1, "≥": 1}.get(match["sign"], 0)
    return next(((side * math.inf, side) for side, own in _BEYOND_WORDS.items() if own.fullmatch(text)), None)


def _distinct(values: Float[np.ndarray, " n"]) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
    """The values that occur, and each row's position among them or NaN."""
    distinct = np.unique(values[~np.isnan(values)])
    return distinct, np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values))


def as_level(value: Any) -> Level:
    """A category's label as a plain value that JSON keeps."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return int(value) if float(value).is_integer() else float(value)
    return str(value)


def library_of(obj: Any) -> str:
    """The top package that defines the class of `obj` or of a base, found without importing anything."""
    packages = {kind.__module__.partition(".")[0] for kind in type(obj).__mro__}
    return next((name for name in ("pandas", "polars", "pyarrow") if name in packages), "")


def as_column(values: Any, subject: str) -> Column:
    """Copy a one-dimensional NumPy array or a Series."""
    if library_of(values) == "pandas":
        if values.dtype.name == "category":
            codes = values.cat.codes.to_numpy()
            levels = tuple(as_level(level) for level in values.cat.categories)
            return Column(
                np.where(codes < 0, np.nan, codes.astype(np.float64)), levels, is_ordered=values.cat.ordered
            )
        if values.dtype.name.startswith("period"):
            raise _dates(subject)
        values = (
            values.to_numpy(na_value=np.nan, dtype=float) if values.dtype.kind in "iuf" else values.to_numpy()
        )
    elif library_of(values) == "polars":
        return _from_polars(values, subject)
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(values)
        column = as_column(np.asarray(values)[~hidden], subject)
        spread = np.full(len(values), np.nan)
        spread[~hidden] = column.values
        return replace(column, values=spread)
    if values.dtype.kind == "c":
        raise _complex(subject)
    if values.dtype.kind in "mM":
        raise _dates(subject)
    if values.dtype.kind == "b":
        return Column(values.astype(np.float64), (False, True))
    if values.dtype.kind in "iuf" or np.can_cast(values.dtype, np.float64):
        with np.errstate(over="ignore"):
            return Column(values.astype(np.float64))
    return _from_objects(values.tolist(), subject)


def _from_polars(series: Any, subject: str) -> Column:
    kind = type(series.dtype).__name__
    if series.dtype.is_numeric():
        return Column(np.array(series.cast(float).to_numpy(), dtype=np.float64))
    if kind == "Enum":
        codes = series.to_physical().cast(float).to_numpy()
        return Column(np.array(codes, dtype=np.float64), tuple(series.dtype.categories), is_ordered=True)
    column = _from_objects(series.to_list(), subject)
    return replace(column, is_text=False) if kind == "Categorical" else column


def _from_objects(items: list[Any], subject: str) -> Column:
    items = [_scalar(item, subject) for item in items]
    present = [item for item in items if item is not None]
    if any(isinstance(item, str) for item in present):
        texts = [None if item is None else str(as_level(item)) for item in items]
        levels = tuple(sorted({text for text in texts if text is not None}))
        position: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
        return Column(np.array([position.get(text, np.nan) for text in texts], float), levels, is_text=True)
    is_boolean = bool(present) and all(isinstance(item, bool) for item in present)
    try:
        return Column(np.array(items, dtype=np.float64), (False, True) if is_boolean else None)
    except OverflowError:
        raise InputError(f"{subject} has a number too large for floating point. Rescale it.") from None


def _scalar(item: Any, subject: str) -> Any:
    """A Python string, boolean or real number, or None for a missing value."""
    if isinstance(item, bytes):
        item = item.decode("utf-8", "backslashreplace")
    if isinstance(item, str):
        return str(item) if item.strip() else None
    pandas = sys.modules.get("pandas")
    if item is None or item is np.ma.masked or (pandas and (item is pandas.NA or item is pandas.NaT)):
        return None
    if isinstance(item, _DATE_TYPES):
        raise _dates(subject)
    if getattr(item, "shape", None) == ():
        item = item.item()
    if isinstance(item, Decimal):
        item = math.nan if item.is_nan() else float(item)
    if isinstance(item, numbers.Real):
        return None if item != item else item
    if isinstance(item, numbers.Complex):
        raise _complex(subject)
    if isinstance(item, list | tuple | np.ndarray):
        raise InputError(f"{subject} has rows of unequal length or nested lists. Give each cell one value.")
    raise InputError(f"{subject} holds {type(item).__name__} objects. Convert them to numbers or text.")


def _complex(subject: str) -> InputError:
    return InputError(f"{subject} is complex. Pass its real part, its modulus, or both parts as columns.")


def _dates(subject: str) -> InputError:
    return InputError(
        f"{subject} holds dates or times. Convert them to numbers, such as days since the first."
    )
