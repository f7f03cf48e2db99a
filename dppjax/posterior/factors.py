"""`Factors`: what a wide table was reduced to, as users read it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.data.names import count

if TYPE_CHECKING:
    import pandas as pd


class Factors:
    """The factors of a fit, as `fit.factors` gives them. They were estimated once, before the chains ran."""

    def __init__(self, view: View) -> None:
        self._view = view

    @property
    def scores(self) -> Float[np.ndarray, "row factor"]:
        """Each row's scores. They are uncorrelated, with mean 0 and variance 1. A dropped row has NaN."""
        return self._view.data.align(self._view.response, np.nan)

    @property
    def loadings(self) -> pd.DataFrame:
        """A row for each numeric response: its change for a unit of each factor, and the sd that is left."""
        import pandas as pd

        view, projection = self._view, self._view.projection
        assert projection
        values = np.column_stack([projection.loadings, projection.residual_sds])
        return pd.DataFrame(
            values, pd.Index(view.given.y_names, name="column"), [*view.y_names, "residual sd"]
        )

    def transform(self, y: Any) -> Float[np.ndarray, "row factor"]:
        """The scores of new rows. With blanks they are the likeliest ones."""
        return self._view.see(y, partial=True)[:, : self._view.d]

    def __repr__(self) -> str:
        return f"{count(self._view.d, 'factor')} of {count(self._view.given.d, 'column')}"
