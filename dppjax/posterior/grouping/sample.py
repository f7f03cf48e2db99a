"""The rows by which one draw's sets of components are judged, each with a drawn label."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import Data
from dppjax.model.model import Model
from dppjax.numerics import unimodal
from dppjax.posterior.chances import log_sum, sample_slots, softmax
from dppjax.posterior.given_labels import completed
from dppjax.posterior.grouping.refit import refitted
from dppjax.posterior.mixture import Mixture

LEAF_ROWS = 0.5  # a component that expects fewer of the rows counts as empty
# A column counts for a component if this share of its rows have it. Otherwise its mean is mostly the prior's.
SEEN_SHARE = 0.1
# A set of components is background if the region that holds this share of its rows holds this many times as
# many other rows.
REGION_SHARE, OUTNUMBERED = 0.75, 10


@dataclass(frozen=True)
class Sample:
    """Hidden values are drawn, and rounded ones jittered over their step."""

    draw: Mixture  # without its empty components
    fitted: Mixture  # the same, fitted to these rows
    y: Float[np.ndarray, "row d"]
    x: Float[np.ndarray, "row used_covariate"]
    codes: Int[np.ndarray, "row categorical"]
    labels: Int[np.ndarray, " row"]
    log_weights: Float[np.ndarray, "slot row"]
    log_joint: Float[np.ndarray, "slot row"]
    sizes: Float[np.ndarray, " slot"]
    is_seen: Bool[np.ndarray, "slot d"]
    n_parameters: int  # of a component

    @classmethod
    def of(cls, draw: Mixture, data: Data, model: Model, generator: np.random.Generator) -> "Sample":
        x, d, chances = data.x, data.d, draw.memberships(data._seen, data.x)
        cells = completed(draw, data._seen, x, _drawn(chances, generator), generator)
        cells[:, :d] += np.asarray(model.resolution or 0) * (generator.random((data.n, d)) - 0.5)
        sizes = chances.sum(axis=(1, 2))
        draw = draw.of_slots(np.flatnonzero(sizes >= min(sizes.max(), LEAF_ROWS)))

        fitted = refitted(draw, cells, data, model)
        log_joint = fitted.log_joint(cells, x)
        chances = softmax(log_joint.copy())
        sizes, (of_means, of_weights) = chances.sum(axis=(1, 2)), model._covariates(data)
        covariances = d if model.covariance == "diagonal" else d * (d + 1) // 2
        levels = sum(size - 1 for size in draw.category_sizes)
        return cls(
            draw,
            fitted,
            cells[:, :d],
            x[:, sorted({*of_means, *of_weights})],
            cells[:, d:].astype(int),
            _drawn(chances, generator),
            np.broadcast_to(fitted.log_weights_at(x)[..., 0], log_joint.shape[:2]),
            log_joint[..., 0],
            sizes,
            chances[..., 0] @ ~np.isnan(data._telling) >= SEEN_SHARE * sizes[:, None],
            1 + len(of_weights) + d * (1 + len(of_means)) + covariances + levels,
        )

    def gain_of_one_law(self, slots: Int[np.ndarray, " member"]) -> float:
        """Its log likelihood less that of these components, on their rows. Each parameter costs 1/2."""
        own = np.isin(self.labels, slots)
        if own.sum() <= self.x.shape[1] + self.y.shape[1] + unimodal.SPARE_ROWS:
            return -np.inf
        block = np.ix_(slots, own)
        of_components = (log_sum(self.log_joint[block]) - log_sum(self.log_weights[block])).sum()
        of_one = unimodal.log_likelihood(self.y[own], self.x[own], self.codes[own])
        return of_one - of_components + len(slots) * self.n_parameters / 2

    def are_background(self, slots: Int[np.ndarray, " member"]) -> bool:
        """Whether they are a thin scatter: where most of their rows lie, many more others do."""
        own = np.isin(self.labels, slots)
        if not 0 < OUTNUMBERED * own.sum() < len(own):
            return False
        log_densities = log_sum(self.log_joint[slots])
        reached = log_densities >= np.quantile(log_densities[own], 1 - REGION_SHARE)
        return (reached & ~own).sum() > OUTNUMBERED * own.sum()


def _drawn(
    chances: Float[np.ndarray, "slot row 1"], generator: np.random.Generator
) -> Int[np.ndarray, " row"]:
    return sample_slots(chances, generator.random(chances.shape[1:]))[:, 0]
