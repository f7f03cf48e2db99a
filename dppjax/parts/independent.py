"""Locations that do not repel, with any prior of K."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax import checks
from dppjax.model.priors import MAX_CAPACITY, IndependentNormal
from dppjax.numerics import linalg
from dppjax.numerics.densities import log_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree, select
from dppjax.parts.roles import Locations, build_locations
from dppjax.parts.state import State, Tally
from dppjax.parts.statistics import SufficientStatistics
from dppjax.parts.units import Units


@pytree
class IndependentLocations(Locations):
    """The base is N(centre, spread²), and the interaction is p(K)·K!."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    log_interactions: Float[Array, " k"]

    def draw_base(self, uniform: Float[Array, "*stack d"]) -> Float[Array, "*stack d"]:
        return self.centre + self.spread * Noise.to_normal(uniform)

    def log_base(self, location: Float[Array, "*stack d"]) -> Float[Array, "*stack"]:
        return log_normal(location, self.centre, self.spread)

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """The nearest K that the prior allows."""
        (allowed,) = np.nonzero(np.isfinite(self.log_interactions[: len(state.active) + 1]))
        k = allowed[np.abs(allowed - state.n_components).argmin()]
        return state._replace(active=np.arange(len(state.active)) < k)

    def follow(self, before: State, after: State) -> tuple[State, Float[Array, ""]]:
        return after, self.log_interactions[after.n_components] - self.log_interactions[before.n_components]

    def update_given(
        self, noise: Noise, state: State, statistics: SufficientStatistics
    ) -> tuple[State, Tally]:
        """An exact draw."""
        mean, root = statistics.location_law(state.components.whitener, self.centre, self.spread)
        location = mean + linalg.apply(root, noise.normal(mean.shape))
        moves = state.active & jnp.isfinite(location).all(-1)
        return select(moves, state.with_components(location=location), state), {}


@build_locations.register
def _build(prior: IndependentNormal, window: Any, origin: Any, unit: Any, d: int) -> Locations:
    mean, sd = (  # both are None if there is no numeric response
        checks.one_each(f"IndependentNormal's {name}", getattr(prior, name), len(unit), "responses")
        for name in ("mean", "sd")
    )
    table: Any = np.zeros(MAX_CAPACITY + 2)
    if prior.n_components is not None:
        table = prior.n_components.log_law() + scipy.special.gammaln(1 + np.arange(len(table)))
    return IndependentLocations((mean - origin) / unit, sd / unit, table)
