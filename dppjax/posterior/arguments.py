"""Checks of the arguments that several answers and plots share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import Data, View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import listing, name_rows
from dppjax.data.observed import Observed, Seen
from dppjax.data.subjects import Owners
from dppjax.data.table import column_names
from dppjax.errors import DataWarning, InputError, warn
from dppjax.model.margins import with_margin
from dppjax.model.model import Model
from dppjax.posterior.frames import labels_of

Column = int | str
"""A column's name, or its position."""


def require_numeric(names: Sequence[str]) -> None:
    if not names:
        raise InputError(
            "This needs a numeric response, and every response is categorical. groups().table, "
            "plot_categories() and impute() describe the classes."
        )


def position(column: Column, names: Sequence[str], argument: str) -> int:
    require_numeric(names)
    if isinstance(column, str) and column in names:
        return list(names).index(column)
    if isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < len(names):
        return int(column)
    raise InputError(f"{argument} is {column!r}. Pass one of {_choices(names)}, or its position from 0.")


def _choices(names: Sequence[str]) -> str:
    return f"[{listing(names, MAX_DIMENSION)}]"


def response_positions(view: View, columns: Column | Sequence[Column] | None) -> list[int]:
    """Distinct columns of the response; all of them for None."""
    require_numeric(view.y_names)
    if columns is None:
        return list(range(view.d))
    chosen = [position(c, view.y_names, "One of columns") for c in np.array(columns, object).flat]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"columns is {columns!r}. Pass one or more of {_choices(view.y_names)}, each once.")
    return chosen


def quantile_levels(probabilities: ArrayLike) -> Float[np.ndarray, "*level"]:
    """The checked probabilities of quantiles: a single one, or a list."""
    return np.array(checks.numbers("probabilities", probabilities, positive=True, below=1, max_ndim=1))


def covariates(view: View, x: Any) -> Float[np.ndarray, "row covariate"]:
    """The rows that `x` asks for: the fitted ones for None, and one empty row if there are no covariates."""
    if not view.x.shape[1]:
        if x is not None:
            raise InputError("x was given, but the data were fitted without covariates. Leave x out.")
        return np.empty((1, 0))
    return view.rows.x if x is None else view.data.encode(x)


def new_rows(
    view: View, y: Any, x: Any, partial: bool = False
) -> tuple[Float[np.ndarray, "row d"], Float[np.ndarray, "row covariate"]]:
    """New responses with their covariates. A single row of x holds for every response."""
    response = view.see(y, partial)
    if x is None and view.x_names and view.source.subjects and column_names(y) is not None:
        x = y
    if isinstance(y, Data) and x is None and view.x_names and y.x_names:
        own = View.of(y).source.covariates
        if missing := [name for name in view.x_coding.variables if name not in own.columns]:
            raise InputError(
                f"The new Data lacks the covariate {missing[0]}. Make it from the fitted columns."
            )
        return response, view.x_coding.apply(own)
    if x is None and view.x.shape[1]:
        raise InputError(f"x is missing. Pass the new rows' covariates: {', '.join(view.x_names)}.")
    design = covariates(view, x)
    if len(design) not in (1, len(response)):
        raise InputError(
            f"y has {len(response)} rows but x has {len(design)}. "
            "Pass one row of x, or one for each row of y."
        )
    return response, np.broadcast_to(design, (len(response), design.shape[1]))


def new_units(
    view: View, y: Any, x: Any, partial: bool = False
) -> tuple[Float[np.ndarray, "unit entry"], Float[np.ndarray, "unit covariate"], Float[np.ndarray, " unit"]]:
    """New rows as the mixture sees them, with the rest of their log densities."""
    seen, design = new_rows(view.rows, y, x, partial)
    if not view.subjects:
        seen, log_rest = view.project(seen)
        return seen, design, log_rest
    owners = view.owners_of(y, len(seen))
    return packed(view, seen, design, owners), owners.means(design), np.zeros(len(owners.ids))


def packed(view: View, seen: Seen, x: Float[np.ndarray, "row covariate"], owners: Owners) -> Seen:
    assert view.subjects
    observed = Observed.of(seen, view.given.d, 0)
    if observed.errors is not None or (observed.is_interval.any() and not view.subjects.layout.by_row):
        raise InputError(
            "The new rows have errors or limits, which the fitted subjects lack. Pass plain values."
        )
    return view.subjects.pack(observed, x, owners)


def warn_if_outside(view: View, model: Model, y: Any, cells: Float[np.ndarray, "row cell"]) -> None:
    """No component lies beyond the window, so a row there goes to whichever is widest."""
    if not view.d:
        return
    low, high = np.nanmin(view.response, axis=0), np.nanmax(view.response, axis=0)
    window = with_margin(low, high)
    window = window if model.window is None else np.broadcast_to(model.window, window.shape)
    low, high = np.minimum(low, window[:, 0]), np.maximum(high, window[:, 1])
    response = cells[:, : view.d]
    slack = 3 * Observed.of(cells, view.d, len(view.n_levels) + len(view.apart)).error_sds
    if (outside := (response + slack < low) | (response - slack > high)).any():
        j, rows = outside.any(axis=0).argmax(), np.asarray(labels_of(y, len(response)))[outside.any(axis=1)]
        ends = (
            scale.backward(np.array([low[j], high[j]])) if (scale := view.scale_of[j]) else (low[j], high[j])
        )
        warn(
            f"y lies outside the fit's window in {name_rows(rows)}: that of {view.y_names[j]} is "
            f"{ends[0]:.4g} to {ends[1]:.4g}. Such a row may be unlike any cluster, however sure its label "
            "looks. Check its units, or fit again with it.",
            DataWarning,
        )
