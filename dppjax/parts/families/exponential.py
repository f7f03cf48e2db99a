"""All that the sampler needs of an exponential family with a conjugate prior, from a few short methods."""

from abc import abstractmethod
from functools import singledispatch
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.data import View
from dppjax.numerics import linalg
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.family import Family, Proposer, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State, Tally
from dppjax.parts.units import Units

Sums = Float[Array, "*stack feature"]
Values = Float[Array, "*stack parameter"]


class Exponential(Family):
    """The log density is the natural parameters times a unit's features. A value may be any real number."""

    name: ClassVar[str]  # of its values in the components, and of its features in the units

    @abstractmethod
    def size(self, n_features: int) -> int:
        """The number of a component's values."""

    @abstractmethod
    def natural(self, values: Values) -> Float[Array, "*stack feature"]: ...

    @abstractmethod
    def draw_given(self, noise: Noise, sums: Sums) -> Values:
        """From the posterior given the sums of some units' features. With zeros that is the prior."""

    @abstractmethod
    def log_posterior(self, values: Values, sums: Sums) -> Float[Array, "*stack"]:
        """The normalised density of those draws."""

    @abstractmethod
    def typical(self, sums: Sums) -> Values:
        """A central value of them."""

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        return linalg.combine(self.natural(components.parameters[self.name]), units.features[self.name])

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.size(len(units.features[self.name])),)}

    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        return self._prior(units).draw(noise, stack)

    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]:
        return self._prior(units).log_density(components)

    def update_given(
        self, noise: Noise, state: State, units: Units, labels: Shares, locations: Locations
    ) -> tuple[State, Tally]:
        posterior = self._posterior(units, labels, state.components)
        return state.with_components(**posterior.draw(noise, state.active.shape)), {}

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        return {self.name: components.parameters[self.name]}

    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        return self._posterior(units, shares, setting.near)

    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        return Posterior(self, linalg.over_columns(units.present, units.features[self.name]))

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        values = components.parameters[self.name]
        return ((values[:, None] - values[None]) ** 2).sum(-1)

    def geometry(self, units: Units) -> Float[Array, "feature n"]:
        own = units.features[self.name]
        return 2 * own / jnp.maximum(abs(own).max(), 1)

    def _prior(self, units: Units) -> Proposer:
        return Posterior(self, jnp.zeros(len(units.features[self.name]), float))

    def _posterior(self, units: Units, shares: Shares, components: Components) -> Proposer:
        def add_up(_: None, units: Units, shares: Float[Array, "set n"], *given: Any) -> Sums:
            return linalg.over_columns(shares, units.features[self.name])

        return Posterior(self, shares.sum(units, add_up, components))


@pytree
class Posterior(Proposer):
    family: Exponential
    sums: Sums

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        sums = jnp.broadcast_to(self.sums, (*stack, self.sums.shape[-1]))
        return {self.family.name: self.family.draw_given(noise, sums)}

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        return self.family.log_posterior(components.parameters[self.family.name], self.sums)

    def typical(self) -> Fields:
        return {self.family.name: self.family.typical(self.sums)}


@singledispatch
def build_family(prior: Any, view: View) -> tuple[Any, Float[np.ndarray, "unit feature"]]:
    """The family for a prior, and the units' features: 0 for a blank. Each kind registers itself."""
    raise NotImplementedError(f"No part is registered for {prior!r}.")
