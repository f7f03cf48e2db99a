"""The named columns of the tables of clusters and of groups."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.posterior.mixture import Mixture

if TYPE_CHECKING:
    import pandas as pd

Values = Float[np.ndarray, "*stack column"]


class Statistic(NamedTuple):
    kind: str
    column: str
    draws: Float[np.ndarray, "*draw set"]

    @property
    def name(self) -> str:
        return f"{self.kind} {self.column}" if self.column else self.kind


def of_responses(view: View, means: Values, sds: Values, level_shares: Values) -> list[Statistic]:
    found = []
    for j, name in enumerate(view.y_names):
        found += [Statistic("mean", name, means[..., j]), Statistic("sd", name, sds[..., j])]
    return found + [
        Statistic("share", name, level_shares[..., j]) for j, name in enumerate(level_names(view))
    ]


def of_covariates(view: View, means: Values) -> list[Statistic]:
    return [Statistic("mean", name, means[..., i]) for i, name in enumerate(view.x_names)]


def of_slopes(
    view: View, mixture: Mixture, slopes: Float[np.ndarray, "*stack covariate d"]
) -> list[Statistic]:
    """The slopes that the model has, leaving out those that it fixes at 0."""
    in_use = np.asarray(mixture.moments.slopes.any(axis=(0, 3)))
    in_use = (
        np.tile(in_use.any(axis=0), (view.given.d, 1)) if view.projection else view.in_columns(in_use.T).T
    )
    view = view.given
    responses = [""] if view.d == 1 else [f"{name} on " for name in view.y_names]
    return [
        Statistic("slope", responses[j] + view.x_names[i], slopes[..., i, j]) for j, i in np.argwhere(in_use)
    ]


def level_names(view: View) -> list[str]:
    return [f"{name}[{level}]" for name, levels in view.categories.items() for level in levels]


def as_frame(columns: list[tuple[str, np.ndarray]], index: str) -> pd.DataFrame:
    import pandas as pd

    frame = pd.DataFrame({position: values for position, (_, values) in enumerate(columns)})
    return frame.set_axis([name for name, _ in columns], axis=1).rename_axis(index)  # names may repeat
