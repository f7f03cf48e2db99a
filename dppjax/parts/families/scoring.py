"""What the sampler needs of a family that has no conjugate prior, from its score and Fisher's information.

Each column has some coordinates with standard logistic priors, which the family maps onto its parameters.
Every move proposes from Student's law round a step of scoring. docs/sampler.md has the derivation.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree, select
from dppjax.parts.family import Family, Proposer, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, State, Tally, tally
from dppjax.parts.units import Units

PRIOR_INFORMATION = 1 / 3  # of the logistic law
DF = 8  # of the proposal. With light tails a chain far from the mode could not move, having no way back.
LONGEST_STEP = 3.0
_TURNS = np.arange(-3, 4)  # of a direction. Its proposal has under 1e-5 beyond them.

Coordinates = Float[Array, "*stack column coordinate"]


class Scoring(Family):
    name: ClassVar[str]  # of its coordinates in the components, and of its features in the units
    is_circular: ClassVar[bool] = False  # then the first coordinate is a direction, with a uniform prior
    n_repelled: int  # of each column's first coordinates, which are then the logits of places in a window

    @abstractmethod
    def _fitted(self, units: Units, shares: Shares, near: Coordinates) -> "Laplace":
        """For each set, from the last such fit or from zeros."""

    @abstractmethod
    def _stepped(
        self, units: Units, shares: Shares, values: Coordinates, is_sole: bool
    ) -> tuple[Array, "Laplace"]:
        """The log likelihood of each set and column, and the proposal from there.

        If each unit `is_sole`ly in one set, it need be scored under that set alone.
        """

    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        uniform = noise.uniform((*stack, *self.shapes(units)[self.name]))
        logistic = jnp.log(uniform) - jnp.log1p(-uniform)
        return {self.name: jnp.where(self._is_direction(uniform), 2 * math.pi * uniform, logistic)}

    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]:
        return self._log_priors(components.parameters[self.name]).sum(-1)

    def update_given(
        self, noise: Noise, state: State, units: Units, labels: Shares, locations: Locations
    ) -> tuple[State, Tally]:
        """Given the labels, the columns of the slots are independent but for any repulsion."""
        old, is_sole = state.components.parameters[self.name], units.counts.bound == 1

        def step(noise: Noise, carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
            # The second turn starts from the first one's draw, and gives the way back. Both share their code.
            values, other = carry
            log_likelihood, law = self._stepped(units, labels, values, is_sole)
            drawn = law.draw(noise, state.active.shape)[self.name]
            log_posterior = log_likelihood + self._log_priors(values)
            return (drawn, values), (drawn, log_posterior, law.log_terms(drawn), law.log_terms(other))

        (new, _), (before, after), (there, _), (_, back) = noise.repeat(2, step, (old, old))[1]
        accepted, is_empty = noise.accept(after - before + back - there), labels.counts == 0
        prior = self.draw(noise, state, units, state.active.shape)[self.name]
        moved = {self.name: select(is_empty, prior, jnp.where(accepted[..., None], new, old))}
        counted = {self.name: tally(accepted, jnp.broadcast_to(~is_empty[:, None], accepted.shape))}
        if self.n_repelled:
            return locations.settle(noise, state, labels.counts, **moved)[0], counted
        return state.with_components(**moved), counted

    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        return self._fitted(units, shares, setting.near.parameters[self.name])

    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        zeros = jnp.zeros((1, *self.shapes(units)[self.name]), float)
        law: Any = self._fitted(units, Shares.of(units, units.present[None]), zeros)
        return Laplace(self, law.mode[0], law.precision[0], law.whitener[0])

    def _with_prior(
        self, values: Coordinates, score: Coordinates, information: Array
    ) -> tuple[Array, Array, Array]:
        """The step of scoring, the precision and its whitener."""
        # The ridge keeps it positive definite in float32 if a set's covariates are constant.
        precision = information + (PRIOR_INFORMATION + 1e-5 * information) * np.eye(
            values.shape[-1], dtype=np.float32
        )
        score = score - jnp.where(self._is_direction(values), 0, jnp.tanh(values / 2))
        whitener = linalg.whitener(precision)
        return linalg.apply(linalg.transpose(whitener), linalg.apply(whitener, score)), precision, whitener

    def _is_direction(self, values: Coordinates) -> np.ndarray:
        return self.is_circular & (np.arange(values.shape[-1]) == 0)

    def _log_priors(self, values: Coordinates) -> Float[Array, "*stack column"]:
        logistic = -jnp.abs(values) - 2 * jnp.log1p(jnp.exp(-jnp.abs(values)))
        return jnp.where(self._is_direction(values), -math.log(2 * math.pi), logistic).sum(-1)


@pytree
class Laplace(Proposer):
    """Student's law, independently for each column."""

    family: Scoring
    mode: Coordinates
    precision: Float[Array, "*stack column coordinate coordinate"]
    whitener: Float[Array, "*stack column coordinate coordinate"]

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        shape = (*stack, *self.mode.shape[-2:])
        weight = -jnp.log(noise.uniform((DF // 2, *shape[:-1], 1))).mean(0)
        offset = linalg.apply(linalg.transpose(self.whitener), noise.normal(shape)) * jax.lax.rsqrt(weight)
        return {self.family.name: self._on_the_circle(self.mode + offset)}

    def log_terms(self, values: Coordinates) -> Float[Array, "*stack column"]:
        size, is_direction = values.shape[-1], self.family._is_direction(values)
        turns = _TURNS if self.family.is_circular else np.zeros(1)
        turns = (2 * math.pi * turns[:, None] * is_direction).astype(values.dtype)
        offsets = (values - self._on_the_circle(self.mode))[..., None, :] + turns
        pulls = linalg.apply(self.precision[..., None, :, :], offsets)
        squares = (linalg.apply(self.whitener[..., None, :, :], pulls) ** 2).sum(-1)
        constant = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
        log_kernel = jax.nn.logsumexp(-(DF + size) / 2 * jnp.log1p(squares / DF), -1)
        return constant + log_kernel - linalg.log_det_triangular(self.whitener)

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        return self.log_terms(components.parameters[self.family.name]).sum(-1)

    def typical(self) -> Fields:
        return {self.family.name: self.mode}

    def _on_the_circle(self, values: Coordinates) -> Coordinates:
        return jnp.where(self.family._is_direction(values), values % (2 * math.pi), values)


def log_factor(step: Array) -> Array:
    """For a parameter on the log scale whose plain value is what scoring finds in one step."""
    return jnp.log(jnp.maximum(1 + step, 0.03))


def logit(share: Any, xp: Any) -> Any:
    """Within the range in which a first guess makes sense."""
    share = xp.clip(share, 0.01, 0.99)
    return xp.log(share / (1 - share))


def as_components(values: Coordinates) -> Components:
    return Components.of(values[:, 0, :0], values[:, 0, :0], values=values)
