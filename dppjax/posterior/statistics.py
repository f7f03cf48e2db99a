"""The named columns of the tables of clusters and of groups."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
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


def of_responses(data: Data, means: Values, sds: Values, level_shares: Values) -> list[Statistic]:
    found = []
    for j, name in enumerate(data.y_names):
        found += [Statistic("mean", name, means[..., j]), Statistic("sd", name, sds[..., j])]
    return found + [
        Statistic("share", name, level_shares[..., j]) for j, name in enumerate(level_names(data))
    ]


def of_covariates(data: Data, means: Values) -> list[Statistic]:
    return [Statistic("mean", name, means[..., i]) for i, name in enumerate(data.x_names)]


def of_slopes(
    data: Data, mixture: Mixture, slopes: Float[np.ndarray, "*stack covariate d"]
) -> list[Statistic]:
    """The slopes that the model has, leaving out those that it fixes at 0."""
    in_use = mixture.slopes.any(axis=(0, 3), where=np.isfinite(mixture.log_weights)[:, None, None])
    if data._projection:
        data, in_use = data._given, np.tile(in_use.any(axis=0), (data._given.d, 1))
    responses = [""] if data.d == 1 else [f"{name} on " for name in data.y_names]
    return [
        Statistic("slope", responses[j] + data.x_names[i], slopes[..., i, j]) for j, i in np.argwhere(in_use)
    ]


def level_names(data: Data) -> list[str]:
    return [f"{name}[{level}]" for name, levels in data.categories.items() for level in levels]


def as_frame(columns: list[tuple[str, np.ndarray]], index: str) -> pd.DataFrame:
    import pandas as pd

    frame = pd.DataFrame({position: values for position, (_, values) in enumerate(columns)})
    return frame.set_axis([name for name, _ in columns], axis=1).rename_axis(index)  # names may repeat
