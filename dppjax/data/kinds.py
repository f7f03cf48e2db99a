"""What sort of number a response holds: any real one, a count, a positive amount or an angle."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dppjax import checks
from dppjax.data.column import Column
from dppjax.data.names import find_name, listing, name_rows, quote
from dppjax.data.responses import chosen_columns, one_for_each_row
from dppjax.data.table import Table
from dppjax.errors import InputError

KINDS = "real", "count", "positive", "angle"
FEWEST_ROWS = 10  # among fewer, two values may be chance


class Kind(NamedTuple):
    name: str
    period: float = 0.0  # of an angle

    @classmethod
    def of(cls, given: Any) -> "Kind":
        """From "count", ("angle", 24) or "angle:24"."""
        parts = given.split(":") if isinstance(given, str) else given
        name, *rest = parts if isinstance(parts, list | tuple) and parts else [given]
        name = name.strip().lower() if isinstance(name, str) else None
        if name not in (*KINDS, "categorical") or (name != "angle" and any(rest)) or len(rest) > 1:
            raise InputError(f"kinds has {given!r}. The choices are {listing([*KINDS, 'categorical'])}.")
        if name != "angle":
            return cls(str(name))
        try:
            period = float(*rest)
        except (TypeError, ValueError):
            period = 0.0
        return cls("angle", checks.positive("An angle's period", period, 'Give it as in "angle:360".'))


def read_kinds(given: Any, names: Sequence[str], others: Sequence[str]) -> dict[str, Kind]:
    """A single kind is that of every column but the `others`, which are categorical or ordinal."""
    if not isinstance(given, Mapping):
        return {name: Kind.of(given) for name in names if name not in others} if given is not None else {}
    found = {name: Kind.of(own) for key, own in given.items() for name in chosen_columns(key, "kinds", names)}
    if both := [name for name in others if name in found]:
        raise InputError(f"{listing(both)} is in kinds, and is categorical or ordinal too. Keep one of them.")
    return {name: found[name] for name in names if name in found}


def two_valued(table: Table, names: Sequence[str], recorded: Sequence[Any]) -> list[str]:
    """Those of these columns that hold two values, unless limits or errors are `recorded` for them."""
    for given in recorded:
        if isinstance(given, Mapping):
            stated = chosen_columns(list(given), "floor, ceiling or errors", list(table.columns))
            names = [name for name in names if name not in stated]
        elif given is not None and not isinstance(given, str):
            return []

    def has_two(column: Column) -> bool:
        values = column.values[~np.isnan(column.values)]
        if len(values) < FEWEST_ROWS or column.sides is not None or np.isinf(values).any():
            return False
        return np.array_equal(values > values.min(), values == values.max())

    return [name for name in names if has_two(table.columns[name].with_limits_read())]


def check_values(
    kinds: Mapping[str, Kind], names: Sequence[str], y: Float[np.ndarray, "row d"], labels: np.ndarray
) -> None:
    for name, kind in kinds.items():
        values = y[:, names.index(name)]
        faults: dict[str, Any] = {"negative": values < 0, "fractional": values % 1 > 0}
        for fault in {"count": ["negative", "fractional"], "positive": ["negative"]}.get(kind.name, []):
            if (where := faults[fault]).any():
                other = '"positive"' if fault == "fractional" else '"real"'
                raise InputError(
                    f'{quote(name)} has the kind "{kind.name}", but is {fault} in '
                    f"{name_rows(labels[where])}, as with {values[where][0]:.10g}. "
                    f"Correct or blank such cells, or give it the kind {other}."
                )


def with_exposures(covariates: Table, given: Any, kinds: Mapping[str, Kind]) -> tuple[Table, dict[str, str]]:
    """The covariates, which hold the exposures too; and each count's exposure, by name."""
    counts = [name for name, kind in kinds.items() if kind.name == "count"]
    if given is None:
        return covariates, {}
    if not counts:
        raise InputError('exposure needs a count. Name one, as in kinds={"visits": "count"}.')
    columns, found = dict(covariates.columns), dict[str, str]()
    for key, own in given.items() if isinstance(given, Mapping) else [(counts, given)]:
        if isinstance(own, str):
            name = find_name(own, list(columns), "x")
        else:
            values = one_for_each_row(own, covariates, "exposure")
            added = [name for name in columns if name not in covariates.columns]
            alike = (name for name in added if np.array_equal(columns[name].values, values, equal_nan=True))
            name = next(alike, f"exposure {len(added) + 1}" if added else "exposure")
            if name in covariates.columns:
                raise InputError(
                    f"x has a column {quote(name)} already. Pass exposure={name!r}, or rename it."
                )
            columns[name] = Column(values)
        found |= dict.fromkeys(chosen_columns(key, "exposure", counts), name)
    return replace(covariates, columns=columns), found


def check_exposures(is_positive: Bool[np.ndarray, "row exposure"], labels: np.ndarray) -> None:
    if not is_positive.all():
        raise InputError(
            f"The exposure is 0 or negative in {name_rows(labels[~is_positive.all(axis=1)])}. It is the time "
            "or size over which a row was counted, and not its logarithm. Leave such rows out."
        )


def unwrapped(angles: Float[np.ndarray, "value ..."], period: float, weights: Any = 1.0) -> np.ndarray:
    """Moved by whole turns to lie round their mean direction, which stays within the range that they have."""
    turns = angles * (2j * np.pi / period)
    centre = np.angle(np.nansum(weights * np.exp(turns), axis=0)) * period / (2 * np.pi)
    centre = np.where(np.fmin.reduce(angles, None) < 0, centre, centre % period)
    return angles - period * np.rint((angles - centre) / period)
