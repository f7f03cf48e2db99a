"""Which components are only background: those that an even scatter of rows would explain as well."""

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data import Data
from dppjax.model.margins import margins
from dppjax.posterior.mixture import Mixture

FEWEST_ROWS = 1.5  # one row has no spread, and so no shape


class Background:
    """Uniform on the box round the fitted rows, with the categories in their overall shares."""

    def __init__(self, data: Data) -> None:
        # The range of n uniforms falls short of their interval by this factor.
        self.widths = [
            np.ptp(own.values) * (own.size + 1) / max(own.size - 1, 1) or 1 for own in margins(data)
        ]
        self._level_counts = [
            1 + data.counts @ (codes[:, None] == np.arange(len(levels)))
            for codes, levels in zip(data._cells.T[data.d :], data.categories.values(), strict=True)
        ]

    def log_density(self, cells: Float[np.ndarray, "row cell"]) -> Float[np.ndarray, " row"]:
        terms = [np.full(len(cells), -np.log(width)) for width in self.widths]
        for codes, counts in zip(cells.T[len(terms) :], self._level_counts, strict=True):
            terms.append(np.log(counts / counts.sum())[np.nan_to_num(codes).astype(int)])
        return np.where(np.isnan(cells.T), 0, terms).sum(axis=0)


def find_background(
    mixture: Mixture,
    data: Data,
    background: Background,
    memberships: Float[np.ndarray, "draw slot row"],
    weights: Float[np.ndarray, "draw slot #row"],
    log_ratios: Float[np.ndarray, "draw row"],
) -> Bool[np.ndarray, "draw slot"]:
    """The thinnest components, as many as can give their weight to the background with most gain.

    `log_ratios` are those of the background's density to the mixture's. A component must repay what it has
    fitted: the gain of one of its rows for its place, and half a unit for each parameter.
    """
    sizes, draws, d = memberships @ data.counts, np.arange(mixture.n_draws), mixture.d
    log_peaks = (
        -np.log(np.diagonal(mixture.factors, axis1=-2, axis2=-1)).sum(-1).T - d * np.log(2 * np.pi) / 2
    )
    is_slight = sizes < FEWEST_ROWS
    order = np.argsort(
        np.where(is_slight, -np.inf, np.log(sizes + 1e-300) + log_peaks), axis=1, kind="stable"
    )
    row_gains = np.maximum(log_peaks - d / 2 + np.log(background.widths).sum(), 0)
    n_parameters = np.minimum((d + 1) * (d + 2) / 2 + d * mixture.slopes.shape[2], d * sizes)
    costs = np.take_along_axis(np.minimum(sizes, 1) * row_gains + n_parameters / 2, order, 1).cumsum(axis=1)

    ratios = np.exp(np.minimum(log_ratios, 300))
    left, given, scores = np.ones_like(ratios), np.zeros_like(weights[:, 0]), [np.zeros(len(draws))]
    for slots, cost in zip(order.T, costs.T, strict=True):
        left, given = left - memberships[draws, slots], given + weights[draws, slots]
        scores.append(np.log(np.maximum(left, 0) + given * ratios + 1e-300) @ data.counts + cost)
    is_allowed = np.arange(len(scores))[:, None] >= is_slight.sum(axis=1)
    return np.argsort(order, axis=1) < np.where(is_allowed, scores, -np.inf).argmax(axis=0)[:, None]
