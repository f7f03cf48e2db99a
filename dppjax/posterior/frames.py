"""Coded responses as frames, with the index and dtypes of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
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


def fitted_index(data: Data) -> Any:
    """The index of the rows as given. Fits of formats 1 and 2 lack the labels of their dropped rows."""
    if (index := data._source.template.index) is not None:
        return index
    if np.array_equal(data.row_labels, np.flatnonzero(data.kept)):
        return np.arange(len(data.kept))
    return data.row_labels if data.kept.all() else data.align(data.row_labels.astype(object), None)


def draws_index(data: Data, x: Any, n_draws: int, n_rows: int) -> pd.Index:
    """Of predictive draws: by draw, and with covariates also by the rows of `x`, or by the fitted rows."""
    import pandas as pd

    rows = fitted_index(data)[data.kept] if x is None and data.x_names else labels_of(x, n_rows)
    levels = [range(n_draws), pd.Index(rows, tupleize_cols=False)]
    index = pd.MultiIndex.from_product(levels, names=["draw", "row"])
    return index if data.x_names else index.droplevel("row")


def cells_frame(
    data: Data,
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

    fitted = data._source.template.dtypes
    dtypes = fitted if given is None else Template.of(given).dtypes
    columns, typed = {}, Names(dtypes)
    for name, values in zip([*data.y_names, *data.categories], cells.T, strict=True):
        dtype: Any = dtypes.get(match_name(name, typed) or "")
        labels = scale.labels if (scale := data._source.recording.ratings.get(name)) else ()
        if levels := data.categories.get(name, labels):
            values = values - bool(labels)
            named = pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels)
            columns[name] = in_dtype(pd.Series(named), dtype, fitted.get(name))
            continue
        if to_whole and hasattr(dtype, "numpy_dtype") and dtype.kind in "iu":
            limits = np.iinfo(dtype.numpy_dtype)
            values = to_whole(values).clip(limits.min, limits.max)
        columns[name] = in_dtype(pd.Series(values), dtype)
    return pd.DataFrame({name: columns[name] for name in data._y_coding.names}).set_axis(index)
