"""Coded responses as frames, with the index and dtypes of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data import Data, View
from dppjax.data.names import Names, match_name
from dppjax.data.template import Template, in_dtype

if TYPE_CHECKING:
    import pandas as pd


def labels_of(rows: Any, size: int) -> Any:
    """A frame's index, or else positions."""
    if isinstance(rows, Data):
        return rows.row_labels
    index = Template.of(rows).index
    return index if index is not None and len(index) == size else np.arange(size)


def fitted_index(view: View) -> Any:
    """The index of the rows as given. Fits of formats 1 and 2 lack the labels of their dropped rows."""
    if (index := view.source.template.index) is not None:
        return index
    if np.array_equal(view.row_labels, np.flatnonzero(view.data.kept)):
        return np.arange(len(view.data.kept))
    return view.row_labels if view.data.kept.all() else view.data.align(view.row_labels.astype(object), None)


def draws_index(view: View, x: Any, n_draws: int, n_rows: int) -> pd.Index:
    """Of predictive draws: by draw, and with covariates also by the rows of `x`, or by the fitted rows."""
    import pandas as pd

    rows = fitted_index(view)[view.data.kept] if x is None and view.x_names else labels_of(x, n_rows)
    levels = [range(n_draws), pd.Index(rows, tupleize_cols=False)]
    index = pd.MultiIndex.from_product(levels, names=["draw", "row"])
    return index if view.x_names else index.droplevel("row")


def cells_frame(
    view: View,
    cells: Float[np.ndarray, "row cell"],
    index: Any,
    given: Any = None,
    to_whole: Callable[[np.ndarray], np.ndarray] | None = None,
) -> pd.DataFrame:
    """The cells as a frame, with each category's code replaced by its level.

    Args:
        given: New rows, whose dtypes take the place of the fitted ones.
        to_whole: Rounds the values of a column of nullable integers, so that they can fill its blanks.
    """
    import pandas as pd

    fitted = view.source.template.dtypes
    dtypes = fitted if given is None else Template.of(given).dtypes
    columns, typed = {}, Names(dtypes)
    for name, values in zip([*view.y_names, *view.categories], cells.T, strict=True):
        dtype: Any = dtypes.get(match_name(name, typed) or "")
        labels = scale.labels if (scale := view.source.recording.ratings.get(name)) else ()
        if levels := view.categories.get(name, labels):
            values = values - bool(labels)
            named = pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels)
            columns[name] = in_dtype(pd.Series(named), dtype, fitted.get(name))
            continue
        if to_whole and hasattr(dtype, "numpy_dtype") and dtype.kind in "iu":
            limits = np.iinfo(dtype.numpy_dtype)
            values = to_whole(values).clip(limits.min, limits.max)
        columns[name] = in_dtype(pd.Series(values), dtype)
    return pd.DataFrame({name: columns[name] for name in view.y_coding.names}).set_axis(index)
