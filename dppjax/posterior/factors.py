"""`Factors`: what a wide table was reduced to, as users read it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data.names import count
from dppjax.data.reduced import Reduced

if TYPE_CHECKING:
    import pandas as pd


class Factors:
    """The factors of a fit, as `fit.factors` gives them. They were estimated once, before the chains ran."""

    def __init__(self, data: Reduced) -> None:
        self._data = data

    @property
    def scores(self) -> Float[np.ndarray, "row factor"]:
        """Each row's scores. They are uncorrelated, with mean 0 and variance 1. A dropped row has NaN."""
        return self._data.align(self._data.response, np.nan)

    @property
    def loadings(self) -> pd.DataFrame:
        """A row for each numeric response: its change for a unit of each factor, and the sd that is left."""
        import pandas as pd

        data, projection = self._data, self._data._projection
        values = np.column_stack([projection.loadings, projection.residual_sds])
        return pd.DataFrame(
            values, pd.Index(data._given.y_names, name="column"), [*data.y_names, "residual sd"]
        )

    def transform(self, y: Any) -> Float[np.ndarray, "row factor"]:
        """The scores of new rows. With blanks they are the likeliest ones."""
        return self._data._see(y, partial=True)[:, : self._data.d]

    def __repr__(self) -> str:
        return f"{count(self._data.d, 'factor')} of {count(self._data._given.d, 'column')}"
