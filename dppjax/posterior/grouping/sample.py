"""The rows by which a draw's sets of components are judged: a bounded sample, each with a drawn label."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.observed import Seen
from dppjax.engine.run import Run
from dppjax.posterior.chances import log_sum, sample_slots, softmax
from dppjax.posterior.clustering.search import even_rows
from dppjax.posterior.given_labels import completed
from dppjax.posterior.grouping import unimodal
from dppjax.posterior.mixture import Mixture

MOST_ROWS = 2000  # that a test reads, which bounds the cost of each draw
MOST_X_ROWS = 128  # rows of covariates at which components are compared
# No real group follows the unimodal law exactly. So where its parts overlap, that law's log likelihood may
# fall short of the components' by this much for each row and column, up to this many columns.
TOLERANCE, TOLERANT_COLUMNS = 0.02, 5
# Many rows show every bend of a group, but they also show for certain whether its density has a valley. If it
# has none, this tolerance holds instead. It rises from 0 at MOST_ROWS to its full value at WIDE_ROWS.
WIDE_TOLERANCE, WIDE_ROWS = 0.06, 8000
SPARE_ROWS = 3  # to fit the unimodal law, the rows must outnumber the columns and covariates by more
# A column counts for a component if this share of its rows have it. Otherwise its mean is mostly the prior's.
SEEN_SHARE = 0.1
# A set of components is background if the region that holds this share of its rows holds this many times as
# many other rows.
REGION_SHARE, OUTNUMBERED = 0.75, 10


@dataclass(frozen=True)
class LabelledRows:
    """The sample under one draw, with hidden values drawn, and rounded ones jittered over their step."""

    y: Float[np.ndarray, "row d"]
    x: Float[np.ndarray, "row used_covariate"]
    codes: Int[np.ndarray, "row categorical"]
    labels: Int[np.ndarray, " row"]
    log_weights: Float[np.ndarray, "slot row"]
    log_joint: Float[np.ndarray, "slot row"]
    sizes: Float[np.ndarray, " slot"]  # in the whole table
    is_seen: Bool[np.ndarray, "slot d"]
    wide_tolerance: float

    def have_one_peak(
        self, slots: Int[np.ndarray, " member"], overlap: float, has_valley: bool = True
    ) -> bool:
        """Whether one law explains the rows of these components as well as they do.

        `overlap` is Bhattacharyya's coefficient of the parts that overlap most.
        """
        own, d = np.isin(self.labels, slots), self.y.shape[1]
        if own.sum() <= d + self.x.shape[1] + SPARE_ROWS:
            return not has_valley
        block = np.ix_(slots, own)
        of_mixture = (log_sum(self.log_joint[block]) - log_sum(self.log_weights[block])).sum()
        of_one = unimodal.log_likelihood(self.y[own], self.x[own], self.codes[own])
        # Classes are exact by assumption, so only chance needs allowing for, as Akaike's criterion does.
        if not d:
            n_parameters = 1 + sum(len(np.unique(column)) - 1 for column in self.codes[own].T)
            return of_one >= of_mixture - (len(slots) - 1) * n_parameters
        tolerance = max(TOLERANCE * overlap, 0 if has_valley else self.wide_tolerance)
        return of_one >= of_mixture - tolerance * min(d, TOLERANT_COLUMNS) * own.sum()

    def are_background(self, slots: Int[np.ndarray, " member"]) -> bool:
        """Whether they are a thin scatter: where most of their rows lie, many more others do."""
        own = np.isin(self.labels, slots)
        if not 0 < OUTNUMBERED * own.sum() < len(own):
            return False
        log_densities = log_sum(self.log_joint[slots])
        reached = log_densities >= np.quantile(log_densities[own], 1 - REGION_SHARE)
        return (reached & ~own).sum() > OUTNUMBERED * own.sum()


class Sample(NamedTuple):
    cells: Seen
    x: Float[np.ndarray, "row covariate"]
    x_rows: Float[np.ndarray, "#few covariate"]  # at which components are compared
    used: list[int]  # the covariates that the model uses
    steps: Float[np.ndarray, "#d"]  # to which the responses were rounded
    total: int
    wide_tolerance: float

    @classmethod
    def of(cls, run: Run) -> "Sample":
        data, rows = run.data, even_rows(run.data, MOST_ROWS)
        used = sorted(set(sum(run.model._covariates(data), ())))
        x_rows = data.x[even_rows(data, MOST_X_ROWS if used else 1)]
        steps = np.atleast_1d(run.model.resolution or 0.0)
        # Covariates and categories can separate groups where the responses show no valley.
        wide = np.interp(np.log(data.total), np.log([MOST_ROWS, WIDE_ROWS]), [0, WIDE_TOLERANCE])
        wide *= not (used or data.categories)
        return cls(data._seen[rows], data.x[rows], x_rows, used, steps, data.total, wide)

    def labelled(self, draw: Mixture, generator: np.random.Generator) -> LabelledRows:
        (n, _), d, x = self.cells.shape, draw.d, self.x
        chances = softmax(draw.log_joint(self.cells, x))
        labels, chances = sample_slots(chances, generator.random((n, 1)))[:, 0], chances[..., 0]
        cells, is_blank = completed(draw, self.cells, x, labels, generator), np.isnan(self.cells[:, :d])
        cells[:, :d] += self.steps * (generator.random((n, d)) - 0.5)

        log_weights = np.broadcast_to(draw.log_weights_at(x)[..., 0], chances.shape)
        # A sample would miss a small component, which its weight does not.
        sizes = chances.sum(axis=1) if n == self.total else self.total * np.exp(log_weights).mean(axis=1)
        is_seen = chances @ ~is_blank >= SEEN_SHARE * chances.sum(axis=1, keepdims=True)
        rows = cells[:, :d], x[:, self.used], cells[:, d:].astype(int), labels
        log_joint = draw.log_joint(cells, x)[..., 0]
        return LabelledRows(*rows, log_weights, log_joint, sizes, is_seen, self.wide_tolerance)
