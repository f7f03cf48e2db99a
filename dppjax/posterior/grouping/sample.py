"""The rows by which one draw's sets of components are judged, each with a drawn label."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.model.model import Model, covariates_of
from dppjax.numerics import unimodal
from dppjax.posterior.arrays import log_sum, sample_slots, softmax
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.population import em_step

N_STEPS = 5  # of EM
SHAPE_PRICE = 3.0  # for a freer law than the plain one, or chance would favour it
LEAF_ROWS = 0.5  # a component that expects fewer of the rows counts as empty
# A column counts for a component if this share of its rows have it. Otherwise its mean is mostly the prior's.
SEEN_SHARE = 0.1
# A set of components is background if the region that holds this share of its rows holds this many times as
# many other rows.
REGION_SHARE, OUTNUMBERED = 0.75, 10
Terms = Float[np.ndarray, "row term"]  # of the covariates


@dataclass(frozen=True)
class Sample:
    """Hidden values are drawn, and rounded ones jittered over their step."""

    draw: Mixture  # without its empty components
    fitted: Mixture  # the same, fitted to these rows
    cells: Float[np.ndarray, "row cell"]
    x: Float[np.ndarray, "row covariate"]  # less their centre
    used: list[int]  # of those, by the means or the weights
    labels: Int[np.ndarray, " row"]
    log_weights: Float[np.ndarray, "slot row"]
    log_joint: Float[np.ndarray, "slot row"]
    sizes: Float[np.ndarray, " slot"]
    is_seen: Bool[np.ndarray, "slot d"]
    n_parameters: int  # of a component

    @classmethod
    def of(cls, draw: Mixture, view: View, model: Model, generator: np.random.Generator) -> "Sample":
        x, d, chances = view.x, view.d, draw.memberships(view.seen, view.x)
        labels = _drawn(chances, generator)[None]
        (cells,) = draw.completed(view.seen, x, labels, 0 * labels, generator)
        cells[:, :d] += np.asarray(model.resolution or 0) * (generator.random((view.n, d)) - 0.5)
        sizes = chances.sum(axis=(1, 2))
        draw = draw.of_slots(np.flatnonzero(sizes >= min(sizes.max(), LEAF_ROWS)))

        fitted = _refitted(draw, cells, x)
        log_joint = fitted.log_joint(cells, x)
        chances = softmax(log_joint.copy())
        sizes, (of_means, of_weights) = chances.sum(axis=(1, 2)), covariates_of(model, view)
        return cls(
            draw,
            fitted,
            cells,
            x - draw.centre,
            sorted({*of_means, *of_weights}),
            _drawn(chances, generator),
            np.broadcast_to(fitted.log_weights_at(x)[..., 0], log_joint.shape[:2]),
            log_joint[..., 0],
            sizes,
            chances[..., 0] @ ~np.isnan(view.observed.telling) >= SEEN_SHARE * sizes[:, None],
            1 + len(of_weights) + sum(law.n_parameters for law in draw.laws),
        )

    def gain_of_one_law(self, slots: Int[np.ndarray, " member"]) -> float:
        """Its log likelihood less that of these components, on their rows. Each parameter costs 1/2.

        Several lines can follow one curve. So along each covariate its mean may bend once for each line.
        """
        own = self._held_by(slots)
        if (room := own.sum() - self.draw.d - unimodal.SPARE_ROWS) <= len(self.used):
            return -np.inf
        block = np.ix_(slots, own)
        of_components = (log_sum(self.log_joint[block]) - log_sum(self.log_weights[block])).sum()
        cells, x = self.cells[own], self.x[own]

        def of_one(terms: Terms) -> float:
            return sum(law.log_likelihood_of_one(cells[:, span], x, terms) for law, span in self.draw.spans)

        best = of_one(terms := x[:, self.used])
        for column in x.T[self.used] if len(slots) > 1 else ():
            bent = np.hstack([terms, _bends(column, len(slots))])
            if terms.shape[1] < bent.shape[1] < room / 2 and (found := of_one(bent) - SHAPE_PRICE) > best:
                best, terms = found, bent
        return best - of_components + len(slots) * self.n_parameters / 2

    def are_background(self, slots: Int[np.ndarray, " member"]) -> bool:
        """Whether they are a thin scatter: where most of their rows lie, many more others do."""
        own = self._held_by(slots)
        if not 0 < OUTNUMBERED * own.sum() < len(own):
            return False
        log_densities = log_sum(self.log_joint[slots])
        reached = log_densities >= np.quantile(log_densities[own], 1 - REGION_SHARE)
        return (reached & ~own).sum() > OUTNUMBERED * own.sum()

    def _held_by(self, slots: Int[np.ndarray, " member"]) -> Bool[np.ndarray, " row"]:
        return (self.labels == slots[:, None]).any(axis=0)


def _bends(column: Float[np.ndarray, " row"], most: int) -> Terms:
    """Legendre's polynomials from the second degree on, as many as the distinct values can tell apart."""
    degree = min(most + 1, len(np.unique(column)) - 1)
    places = 2 * (column - column.min()) / (np.ptp(column) or 1) - 1
    return np.polynomial.legendre.legvander(places, degree)[:, 2:]


def _refitted(draw: Mixture, cells: Float[np.ndarray, "row cell"], x: Float[np.ndarray, "row p"]) -> Mixture:
    """A subsample decides how many components there are, and roughly where. Its noise decides no more."""
    first = draw
    for _ in range(N_STEPS):
        draw = em_step(draw, first, cells, x, np.ones(len(x)))
    return draw


def _drawn(
    chances: Float[np.ndarray, "slot row 1"], generator: np.random.Generator
) -> Int[np.ndarray, " row"]:
    return sample_slots(chances, generator.random(chances.shape[1:]))[:, 0]
