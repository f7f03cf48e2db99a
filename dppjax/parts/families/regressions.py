"""What the sampler needs of columns that each have a linear predictor, a spread, and no conjugate prior.

A column's coordinates are those of its centre, its spread and its slopes. Each has a standard logistic prior,
which a family maps onto its own parameters. Every move proposes from Student's law round a step of Fisher's
scoring. docs/kinds.md has the derivation.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax.numerics import linalg
from dppjax.numerics.hints import stored
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree, select
from dppjax.parts.family import Family, Proposer, Setting, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State, Tally, tally
from dppjax.parts.units import Units

CENTRE, SPREAD = 0, 1
PRIOR_INFORMATION = 1 / 3  # of the logistic law
DF = 8  # of the proposal. With light tails a chain far from the mode could not move, having no way back.
LONGEST_STEP = 3.0
_TURNS = np.arange(-3, 4)  # of a direction. Its proposal has under 1e-5 beyond them.

Coordinates = Float[Array, "*stack column coordinate"]
ByCell = Float[Array, "*stack column n"]


class Cells(NamedTuple):
    """A family's features. A blank has 0 in all."""

    y: Float[Any, "column n"]
    is_seen: Float[Any, "column n"]
    offset: Float[Any, "column n"]  # of the predictor
    constant: Float[Any, "column n"]  # of the log density

    @classmethod
    def of(cls, features: Float[Any, "feature n"]) -> "Cells":
        return cls(*features.reshape(4, -1, features.shape[-1]))

    def features(self) -> Float[np.ndarray, "unit feature"]:
        return np.vstack([np.where(self.is_seen, own, 0) for own in self]).T


class Scored(NamedTuple):
    """Sums over some units. Derivatives are in the predictor's coefficients, and in the log spread."""

    log_likelihood: Float[Array, "set column"]
    score: Float[Array, "set column term"]
    information: Float[Array, "set column term*term"]
    spread_score: Float[Array, "set column"]
    spread_information: Float[Array, "set column"]


class Regressions(Family):
    name: ClassVar[str]  # of its coordinates in the components, and of its features in the units
    is_circular: ClassVar[bool] = False  # then the centre's coordinate is a direction, with a uniform prior
    slope_scale: Float[Array, ""]
    repels: bool

    @abstractmethod
    def centre(self, coordinate: Float[Any, "*stack column"], xp: Any) -> Float[Any, "*stack column"]: ...

    @abstractmethod
    def log_spread(self, coordinate: Float[Any, "*stack column"], xp: Any) -> Float[Any, "*stack column"]: ...

    @abstractmethod
    def log_kernel(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> ByCell: ...

    @abstractmethod
    def information(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> tuple[ByCell, ByCell]:
        """Roughly Fisher's, about each of the two."""

    @abstractmethod
    def shift(self, step: Float[Array, "set column"]) -> Float[Array, "set column"]:
        """The change of the predictor that a step of scoring calls for."""

    @abstractmethod
    def linear(self, cells: Cells, xp: Any) -> list[Float[Any, "column n"]]:
        """The terms whose sums `rough` takes."""

    @abstractmethod
    def rough(self, sums: Float[Any, "term set column"], xp: Any) -> tuple[Any, Any]:
        """The coordinates of the centre and of the spread, by moments."""

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        cells, own = self._cells(units), stored(self._natural(components.parameters[self.name]))
        terms = cells.is_seen * self.log_kernel(cells, *_at_rows(own[..., None], units.x))
        return stored(terms).sum(-2) + cells.constant.sum(0)

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return {self.name: (len(self._cells(units).y), 2 + len(units.x))}

    def draw(self, noise: Noise, state: State, units: Units, stack: Stack) -> Fields:
        uniform = noise.uniform((*stack, *self.shapes(units)[self.name]))
        logistic = jnp.log(uniform) - jnp.log1p(-uniform)
        return {self.name: jnp.where(self._is_direction(uniform), 2 * math.pi * uniform, logistic)}

    def log_prior(self, state: State, units: Units, components: Components) -> Float[Array, "*stack"]:
        return self._log_priors(components.parameters[self.name]).sum(-1)

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """Each slot takes the values of a unit: the one at its location, if there are normal columns."""
        distances = ((units.y - state.components.location[..., None]) ** 2).sum(1)
        rows = np.where(
            units.present > 0, distances + 1e-6 * generator.random(distances.shape), np.inf
        ).argmin(1)
        values = generator.normal(0, 0.01, state.components.parameters[self.name].shape)
        values[..., CENTRE] += self.rough(np.stack(self.linear(self._cells(units), np))[..., rows].mT, np)[0]
        return state.with_components(**{self.name: values})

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
        if self.repels:
            return locations.settle(noise, state, labels.counts, **moved)[0], counted
        return state.with_components(**moved), counted

    def fit(self, state: State, units: Units, shares: Shares, setting: Setting) -> Proposer:
        return self._fitted(units, shares, setting.near.parameters[self.name])

    def fit_few(self, state: State, units: Units, locations: Locations) -> Proposer:
        zeros = jnp.zeros((1, *self.shapes(units)[self.name]), float)
        law: Any = self._fitted(units, Shares.of(units, units.present[None]), zeros)
        return Laplace(self, law.mode[0], law.precision[0], law.whitener[0])

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        own, ones = self._natural(components.parameters[self.name])[..., None], jnp.ones((1, 1), float)
        at_mean = _at_rows(own, units.averages.x[:, None])
        variances = 1 / (self.information(Cells(ones, ones, 0 * ones, ones), *at_mean)[0][..., 0] + 1e-6)
        apart = at_mean[0][:, None, :, 0] - at_mean[0][None, ..., 0]
        squares = 2 - 2 * jnp.cos(apart) if self.is_circular else apart**2
        return (squares / (variances[:, None] + variances[None])).mean(-1)

    def slopes_for_user(
        self, components: Components, scales: Scales, xp: Any
    ) -> Float[Any, "*stack covariate column"]:
        slopes = self.slope_scale * components.parameters[self.name][..., 2:]
        return xp.einsum("cp,...dp->...cd", scales.slope_map, slopes)

    def entries(self, units: Units) -> int:
        return len(self._cells(units).y)

    def _cells(self, units: Units) -> Cells:
        return Cells.of(units.features[self.name])

    def _natural(self, values: Coordinates) -> Coordinates:
        """The predictor's intercept, the log spread, and the slopes."""
        first = self.centre(values[..., CENTRE], jnp), self.log_spread(values[..., SPREAD], jnp)
        return jnp.concatenate([jnp.stack(first, -1), self.slope_scale * values[..., 2:]], -1)

    def _is_direction(self, values: Coordinates) -> np.ndarray:
        return self.is_circular & (np.arange(values.shape[-1]) == CENTRE)

    def _log_priors(self, values: Coordinates) -> Float[Array, "*stack column"]:
        logistic = -jnp.abs(values) - 2 * jnp.log1p(jnp.exp(-jnp.abs(values)))
        return jnp.where(self._is_direction(values), -math.log(2 * math.pi), logistic).sum(-1)

    def _fitted(self, units: Units, shares: Shares, near: Coordinates) -> "Laplace":
        def add_up(_: None, units: Units, shares: Array, unused: Components, family: Regressions) -> Array:
            return linalg.over_columns(shares, jnp.concatenate(family.linear(family._cells(units), jnp)))

        sums = shares.sum(units, add_up, _as_components(near), self).reshape(len(near), -1, near.shape[1])
        first = near.at[..., :2].set(jnp.stack(self.rough(sums.swapaxes(0, 1), jnp), -1))
        return self._stepped(units, shares, select((near == 0).all((1, 2)), first, near), False)[1]

    def _scored(self, units: Units, shares: Shares, natural: Coordinates, is_sole: bool) -> Scored:
        """If each unit `is_sole`ly in one set, it is scored under that set alone."""

        def add_up(_: None, units: Units, shares: Array, own: Components, family: Regressions) -> Scored:
            cells, values = family._cells(units), own.values
            values = (
                linalg.combine(jnp.moveaxis(values, 0, -1), shares) if is_sole else stored(values)[..., None]
            )
            at = jnp.broadcast_arrays(*_at_rows(values, units.x), cells.y)[:2]
            log_terms, pull = jax.vjp(lambda *at: family.log_kernel(cells, *at), *at)
            scores, information = pull(jnp.ones_like(log_terms)), family.information(cells, *at)
            ones = jnp.ones_like(units.present)[None]
            design = jnp.concatenate([ones, units.x])

            def total(terms: ByCell, columns: Array = ones) -> Array:
                terms = stored(jnp.where(cells.is_seen > 0, terms, 0))
                if not is_sole:
                    return linalg.over_columns(shares[:, None] * terms, columns)
                products = (terms[:, None] * columns).reshape(-1, terms.shape[-1])
                return linalg.over_columns(shares, products).reshape(len(shares), len(terms), -1)

            pairs = (design[:, None] * design).reshape(-1, design.shape[-1])
            of_spread = total(scores[1])[..., 0], total(information[1])[..., 0]
            return Scored(
                total(log_terms)[..., 0], total(scores[0], design), total(information[0], pairs), *of_spread
            )

        return shares.sum(units, add_up, _as_components(natural), self)

    def _stepped(
        self, units: Units, shares: Shares, values: Coordinates, is_sole: bool
    ) -> tuple[Array, "Laplace"]:
        """The log likelihood of each set and column, and the proposal from there."""
        natural, rates = jax.jvp(self._natural, (values,), (jnp.ones_like(values),))
        sums, size = self._scored(units, shares, natural, is_sole), values.shape[-1]
        of_terms, order = (
            sums.information.reshape(*values.shape[:-1], size - 1, -1),
            np.r_[0, size - 1, 1 : size - 1],
        )
        information = (
            jnp.pad(of_terms, [(0, 0), (0, 0), (0, 1), (0, 1)]).at[..., -1, -1].set(sums.spread_information)
        )
        precision = information[..., order, :][..., order] * rates[..., None] * rates[..., None, :]
        # The ridge keeps it positive definite in float32 if a set's covariates are constant.
        precision += (PRIOR_INFORMATION + 1e-5 * precision) * np.eye(size, dtype=np.float32)
        score = jnp.concatenate([sums.score, sums.spread_score[..., None]], -1)[..., order] * rates
        score -= jnp.where(self._is_direction(values), 0, jnp.tanh(values / 2))
        whitener = linalg.whitener(precision)
        step = rates * linalg.apply(linalg.transpose(whitener), linalg.apply(whitener, score))

        # A long step is taken on the scale on which it is exact, about the set's own mean covariates.
        moments = of_terms / (of_terms[..., :1, :1] + 1e-20)
        turn, mean_x = step[..., 2:], moments[..., 0, 1:]
        at_mean = (mean_x * turn).sum(-1)
        variance = (turn[..., None] * moments[..., 1:, 1:] * turn[..., None, :]).sum((-2, -1)) - at_mean**2
        share = jax.lax.rsqrt(jnp.maximum(variance, 1))
        first = self.shift(step[..., CENTRE] + at_mean) - share * at_mean, log_factor(step[..., SPREAD])
        step = jnp.concatenate([jnp.stack(first, -1), share[..., None] * turn], -1) / jnp.where(
            rates == 0, 1, rates
        )
        return sums.log_likelihood, Laplace(
            self, values + step.clip(-LONGEST_STEP, LONGEST_STEP), precision, whitener
        )


@pytree
class Laplace(Proposer):
    """Student's law, independently for each column."""

    family: Regressions
    mode: Coordinates
    precision: Float[Array, "*stack column coordinate coordinate"]
    whitener: Float[Array, "*stack column coordinate coordinate"]

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        shape = (*stack, *self.mode.shape[-2:])
        weight = -jnp.log(noise.uniform((DF // 2, *shape[:-1], 1))).mean(0)
        offset = linalg.apply(linalg.transpose(self.whitener), noise.normal(shape)) * jax.lax.rsqrt(weight)
        return {self.family.name: stored(self._on_the_circle(self.mode + offset))}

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


def _at_rows(
    natural: Float[Array, "*stack column coordinate #n"], x: Float[Array, "p n"]
) -> tuple[ByCell, ByCell]:
    """The predictor, without its offset, and the log spread."""
    predictor = sum((natural[..., 2 + j, :] * own for j, own in enumerate(x)), natural[..., CENTRE, :])
    return predictor, natural[..., SPREAD, :]


def _as_components(values: Coordinates) -> Components:
    return Components.of(values[:, 0, :0], values[:, 0, :0], values=values)
