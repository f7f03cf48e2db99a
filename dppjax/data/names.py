"""Finding a column by the name that a user typed, and quoting names in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from dppjax.errors import InputError


class Names(tuple[str, ...]):
    """For many searches among many names, each of which then takes constant time."""

    def __contains__(self, name: object) -> bool:
        return name in self._exact

    @cached_property
    def _exact(self) -> frozenset[str]:
        return frozenset(self)

    @cached_property
    def _alike(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self:
            found.setdefault(_loose(name), []).append(name)
        return found


def match_name(wanted: str, names: Sequence[str]) -> str | None:
    """`wanted` if it is there, or else the only name that differs from it just in case and spacing."""
    if wanted in names:
        return wanted
    alike = (names if isinstance(names, Names) else Names(names))._alike.get(_loose(wanted), [])
    return alike[0] if len(alike) == 1 else None


def find_name(wanted: str, names: Sequence[str], place: str) -> str:
    """As `match_name`, with an error that lists the choices. `place` is what holds the columns."""
    found = match_name(wanted, names)
    if found is None:
        close = get_close_matches(wanted, names, n=1)
        hint = f" Did you mean {quote(close[0])}?" if close else ""
        raise InputError(
            f"{place} has no column {quote(wanted)}.{hint} The choices are: {listing(names, 30)}."
        )
    return found


def resembles(one: str, other: str) -> bool:
    """Whether one name could be a slip for the other: nearly the same letters, or a unit more or less."""
    words = [set(re.findall(r"[^\W_]+", name.casefold())) for name in (one, other)]
    is_part = all(words) and (words[0] <= words[1] or words[1] <= words[0])
    return is_part or bool(get_close_matches(_loose(one), [_loose(other)]))


def quote(value: Any) -> str:
    """A name or value as it appears in a message: on one line, and not too long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else f"{text[:76]}...{text[-1]}"


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, quoted, and how many more there are."""
    values = list(values)
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return (", ".join(quote(value) for value in values[:limit]) or "none") + more


def count(number: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_rows(labels: np.ndarray) -> str:
    """Such as "2 rows (rows 4, 9)"."""
    if len(labels) == 1:
        return f"1 row (row {quote(labels[0])})"
    return f"{len(labels):,} rows (rows {listing(labels)})"


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())
