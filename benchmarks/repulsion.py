"""What the repulsion does: the default model beside the same one whose locations are independent."""

from dataclasses import dataclass, field, replace
from statistics import geometric_mean
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import special

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.labelled import labelled_tables
from dppjax.data import View
from dppjax.model.defaults import resolve
from dppjax.model.priors import MAX_CAPACITY
from dppjax.numerics.trees import pytree
from dppjax.parts.repulsive import RepulsiveLocations
from dppjax.parts.roles import build_locations
from dppjax.parts.state import State

FITTED_ROWS, SCORED_ROWS = 150, 1000  # at most; the first is about what the groups are found from
MOST_COLUMNS = 7


@dataclass(frozen=True)
class Unrepelled(dppjax.PowerExponential):
    """Locations that are uniform on the window, with the prior of K that the DPP has."""


@pytree
class UniformLocations(RepulsiveLocations):
    log_interactions: Float[Array, " k"] = field(kw_only=True)  # log P(K) K!

    def log_interaction(self, state: State) -> Float[Array, ""]:
        return self.log_interactions[state.n_components]


@build_locations.register
def _build(prior: Unrepelled, window: Any, origin: Any, unit: Any, d: int) -> UniformLocations:
    part = build_locations.dispatch(dppjax.PowerExponential)(prior, window, origin, unit, d)
    k, law = np.arange(MAX_CAPACITY + 2), prior.prior_k(d=d)
    table = np.log(np.maximum(np.pad(law, (0, len(k)))[k], 1e-30)) + special.gammaln(k + 1)
    fixed = replace(part.repulsion, random_rho=False)
    return UniformLocations(part.centre, part.spread, fixed, log_interactions=table)


def tables(job: Job) -> Figures:
    found = {name: _compared(job, y) for name, y, _ in labelled_tables(job) if y.shape[1] <= MOST_COLUMNS}
    gains = np.array([own["gain"] for own in found.values()])
    return {
        "cluster_ratio": geometric_mean(own["clusters"] / own["without"] for own in found.values()),
        "gain": gains.mean(),
        "gain_error": gains.std() / np.sqrt(max(len(gains) - 1, 1)),
        "tables": found,
    }


def _compared(job: Job, y: np.ndarray) -> Figures:
    """The gain is in the mean log density of the rows that were held out."""
    model, order = (
        resolve(dppjax.Model(scales=None), View.of(dppjax.Data(y))),
        np.random.default_rng(0).permutation(len(y)),
    )
    fitted, scored = np.split(y[order[: FITTED_ROWS + SCORED_ROWS]], [min(FITTED_ROWS, 2 * len(y) // 3)])
    options = job.lengths(n_chains=8, n_warmup=400, n_draws=200, thin=4) | {"capacity": 24}
    without = replace(model, locations=Unrepelled(**vars(model.locations)))
    fits = [dppjax.run_chains(0, fitted, model=own, **options) for own in (model, without)]
    gain = np.subtract(*(fit.log_predictive_density(scored).mean() for fit in fits))
    return {"clusters": fits[0].n_clusters.mean(), "without": fits[1].n_clusters.mean(), "gain": gain}
