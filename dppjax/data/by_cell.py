"""Arguments that give a number for each numeric cell of the response: its limits, and its errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data.column import library_of
from dppjax.data.limits import MAX_MAGNITUDE, check_size
from dppjax.data.names import count, find_name, listing, match_name, name_rows, quote
from dppjax.data.table import Table, as_array, as_table, check_same_order, column_names
from dppjax.errors import DataWarning, InputError, warn

ROUNDING = 1e-6  # by which a correlation matrix may fall short of being symmetric and positive semidefinite


def by_cell(
    value: Any, argument: str, table: Table, names: Sequence[str], auto: Callable[[str], float] | None = None
) -> dict[str, np.ndarray]:
    """For some of those columns of the table, one number or one for each row. NaN stands for none.

    Limits, which have `auto`, may be True or False for each row instead.
    """
    if value is None:
        return {}
    if not names:
        raise InputError(f"{argument} needs a numeric response that is not ordinal. Leave it out.")
    found = {}
    for name, own in _by_name(value, argument, table, names).items():
        if auto and isinstance(own, str) and own == "auto":
            own = auto(name)
        elif isinstance(own, str):
            raise InputError(f"{argument} is {quote(own)}. Pass numbers" + (', or "auto".' if auto else "."))
        is_single = own is None or np.ndim(own) == 0
        given = as_table([own] if is_single else own, argument)
        if not is_single and (len(given), len(given.columns)) != (len(table), 1):
            raise InputError(
                f"{argument} has shape {np.shape(own)} for {quote(name)}. Pass one number, or one for "
                f"each of the {count(len(table), 'row')}."
            )
        if given.is_indexed and table.is_indexed:
            check_same_order(table.labels, given.labels, f"y and {argument}")
        values = given.matrix()[:, 0]
        if np.asarray(own).dtype == bool or any(column.is_boolean for column in given.columns.values()):
            if is_single or not auto:
                raise InputError(f"{argument} is True or False for {quote(name)}. Pass numbers.")
            found[name] = values == 1
        elif not np.isnan(values).all() or not auto:
            found[name] = values.reshape(()) if is_single else values
            if auto and set(np.unique(values)) == {0, 1}:
                warn(
                    f"{argument} is 0 or 1 in every row of {quote(name)}, and those are taken as the limits. "
                    "If 1 marks a censored cell, pass True and False.",
                    DataWarning,
                )
    return found


def _by_name(value: Any, argument: str, table: Table, names: Sequence[str]) -> dict[str, Any]:
    is_series = library_of(value) == "pandas" and not hasattr(value, "columns") and hasattr(value, "to_dict")
    if is_series and len(value) <= len(names) and all(match_name(str(key), names) for key in value.index):
        value = value.to_dict()
    if (keys := column_names(value)) is not None:
        if isinstance(value, Mapping) or library_of(value) == "pandas":
            columns = [own for _, own in value.items()]
        else:
            columns = list(as_table(value, argument).matrix().T)
        # Errors often stand in a frame of their own, under names such as sig_u.
        is_unrelated = len(keys) == len(names) and not any(
            match_name(key, list(table.columns)) for key in keys
        )
        if is_unrelated and not isinstance(value, Mapping):
            return dict(zip(names, columns, strict=True))
        subject = f"For {argument}, the part of y that is numeric and not ordinal"
        return {find_name(key, names, subject): own for key, own in zip(keys, columns, strict=True)}
    if isinstance(value, str) or not (array := as_array(value, argument)).ndim:
        return dict.fromkeys(names, value)
    if array.ndim == 1 and len(names) == 1 and len(array) == len(table):
        return {names[0]: value}
    for own in (names, list(table.columns)):
        if array.shape in [(len(own),), (len(table), len(own))]:
            return {name: column for name, column in zip(own, array.T, strict=True) if name in names}
    raise InputError(
        f"{argument} has shape {array.shape}. Pass one number, a dict by name, or the shape "
        f"{(len(table), len(names))}, for {listing(names, 10)}."
    )


def read_errors(
    errors: Any, table: Table, names: Sequence[str], is_seen: Bool[np.ndarray, "n d"]
) -> Float[np.ndarray, "n d d"] | None:
    """Each row's covariance, from those or from standard errors. It is 0 wherever a cell is not seen."""
    if errors is None:
        return None
    n, d = is_seen.shape
    check_size("The table of the errors' covariances", n, d * d, d * d)
    is_pair = is_seen[:, :, None] & is_seen[:, None]
    if column_names(errors) is None and not isinstance(errors, str) and as_array(errors, "errors").ndim == 3:
        if (array := as_array(errors, "errors")).shape != (n, d, d):
            raise InputError(
                f"errors has shape {array.shape}. For a covariance in each row, pass {(n, d, d)}."
            )
        entries = as_table(array.reshape(n, -1), "errors", max_columns=d * d).matrix()
        covariances = np.where(is_pair, entries.reshape(n, d, d), 0)
    else:
        given, sds = by_cell(errors, "errors", table, names), np.zeros((n, d))
        for name, values in given.items():
            sds[:, names.index(name)] = values
        signed = np.where(is_seen, sds.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE) * np.abs(sds), 0)
        covariances = np.where(np.eye(d, dtype=bool), signed[:, None], 0)
    check_errors(covariances, table.labels)
    return (covariances + covariances.mT) / 2 if covariances.any() else None


def check_errors(covariances: Float[np.ndarray, "n d d"], labels: np.ndarray) -> None:
    def refuse(is_bad: np.ndarray, fault: str, remedy: str) -> None:
        if (rows := is_bad.reshape(len(labels), -1).any(axis=1)).any():
            raise InputError(f"errors is {fault} in {name_rows(labels[rows])}. {remedy}")

    variances = np.diagonal(covariances, 0, 1, 2)
    refuse(
        ~np.isfinite(covariances),
        "missing or infinite",
        "Pass 0 for a cell that is exact, or blank the cell.",
    )
    refuse(
        variances < 0, "negative", "Pass standard errors from 0 up. If that is a code, blank the cell in y."
    )
    sds = np.sqrt(np.where(variances > 0, variances, 1))
    correlations = covariances / sds[:, None] / sds[..., None]
    remedy = "Pass a symmetric, positive semidefinite matrix for each row."
    refuse(np.abs(correlations - correlations.mT) > ROUNDING, "not symmetric", remedy)
    refuse(np.linalg.eigvalsh(correlations) < -ROUNDING, "not a covariance matrix", remedy)
