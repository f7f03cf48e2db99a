"""Subjects whose rows follow their component's curves, with normal random effects that are summed out."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax.data import View
from dppjax.model.priors import Curves
from dppjax.model.subjects import Sizes, sketches
from dppjax.numerics import counts, curves, linalg, sets
from dppjax.numerics.trees import pytree, select
from dppjax.parts.families.exponential import build_family
from dppjax.parts.families.scoring import (
    LONGEST_STEP,
    Coordinates,
    Laplace,
    Scoring,
    as_components,
    log_factor,
    logit,
)
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, Scales, State
from dppjax.parts.units import Units


@pytree
class Trajectories(Scoring):
    """Normal responses are in the half widths of their windows, and counts are on the log scale.

    A response's coordinates are those of the coefficients, of the residual spread, and of the Cholesky factor
    of the effects' covariance. The features end with each subject's rough coefficients, and a constant.
    """

    sizes: Sizes  # in the user's units
    origin: Float[Any, " column"]  # the window's centre and half width, in the sampler's
    reach: Float[Any, " column"]
    layout: curves.Layout = field(metadata={"static": True})
    n_repelled: int = field(metadata={"static": True})
    name = "curves"

    def log_densities(self, state: State, units: Units, components: Components) -> Float[Array, "*stack n"]:
        own = sets.at_units(self._natural(components.curves, jnp))
        each = enumerate(self._rows(units))
        terms = (curves.log_likelihood(self.layout, j, rows, own[..., j, :, :], jnp) for j, rows in each)
        return sets.over_cells(jnp.stack(list(terms), -2)) + units.features[self.name][-1]

    def shapes(self, units: Units) -> dict[str, tuple[int, ...]]:
        return {self.name: (len(self.origin), self.layout.n_parameters)}

    def start(self, generator: Generator, units: Units, state: State) -> State:
        """Each slot takes the curve of a subject."""
        values = generator.normal(0, 0.01, state.components.curves.shape)
        chosen = generator.choice(np.flatnonzero(units.present), len(values))
        values[..., : self.layout.n_terms] += self._rough(self._sketches(units)[:, chosen].T, np)
        return state.with_components(curves=values)

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        own, unit, size = self._natural(components.curves, xp), self._unit(xp)[:, None], self.layout.n_terms
        origin = (self.sizes.centre - unit[:, 0] * self.origin)[:, None] * (np.arange(size) == 0)
        return {"curves": xp.concatenate([origin + unit * own[..., :size], unit**2 * own[..., size:]], -1)}

    def gaps(self, units: Units, components: Components) -> Float[Array, "slot slot"]:
        own, size = self._natural(components.curves, jnp), self.layout.n_terms
        variances = (
            own[..., size]
            + jnp.abs(own[..., size + 1 :]).sum(-1)
            + 0.1 * np.array(self.layout.is_count, np.float32)
        )
        squares = ((own[:, None, :, :size] - own[None, ..., :size]) ** 2).sum(-1)
        return (squares / (variances[:, None] + variances[None])).mean(-1)

    def geometry(self, units: Units) -> Float[Array, "feature n"]:
        sketches = self._sketches(units)
        return 2 * sketches / (abs(sketches).max(1, keepdims=True) + 1e-6)

    def entries(self, units: Units) -> int:
        rows = self._rows(units)
        return len(rows) * (len(rows[0].y) if self.layout.by_row else 1 + self.layout.n_effects)

    def _sketches(self, units: Units) -> Float[Any, "column*term n"]:
        """As shares of the reach."""
        return units.features[self.name][-1 - len(self.origin) * self.layout.n_terms : -1]

    def _rows(self, units: Units) -> list[curves.Packed]:
        features = units.features[self.name][: -1 - len(self.origin) * self.layout.n_terms]
        return self.layout.unpack(features, self.origin + self.reach + counts.MOST_GROWTH)

    def _rough(self, sketches: Float[Any, "set column*term"], xp: Any) -> Any:
        return logit((1 + sketches.reshape(len(sketches), len(self.origin), -1)) / 2, xp)

    def _unit(self, xp: Any) -> Any:
        return xp.where(np.array(self.layout.is_count), 1, self.sizes.reach)

    def _natural(self, values: Coordinates, xp: Any) -> Coordinates:
        (is_count, size, q, _), unit = self.layout, self._unit(xp)
        terms = self.origin[:, None] * (np.arange(size) == 0) + self.reach[:, None] * xp.tanh(
            values[..., :size] / 2
        )
        of_count = (self.sizes.residual * xp.logaddexp(values[..., size], 0)) ** 2 + counts.LEAST_DISPERSION
        of_normal = (
            (self.sizes.residual * xp.exp(values[..., size].clip(-20, 20))) ** 2 + self.sizes.step**2 / 12
        ) / unit**2
        (a, b), own = np.tril_indices(q), values[..., size + 1 :]
        root = (self.sizes.effects / unit)[:, None] * xp.where(a == b, xp.logaddexp(own, 0), own / 2)
        root = xp.where(np.tri(q, dtype=bool)[..., None], curves.covariance(root[..., None], q), 0)
        effects = curves.product(root, curves.transposed(root))[..., a, b, 0]
        return xp.concatenate(
            [terms, xp.where(np.array(is_count), of_count, of_normal)[..., None], effects], -1
        )

    def _fitted(self, units: Units, shares: Shares, near: Coordinates) -> Laplace:
        def add_up(_: None, units: Units, shares: Array, unused: Components, family: Trajectories) -> Array:
            return linalg.over_columns(shares, family._sketches(units))

        means = shares.sum(units, add_up, as_components(near), self) / (shares.counts[:, None] + 1e-6)
        first = near.at[..., : self.layout.n_terms].set(self._rough(means, jnp))
        return self._stepped(units, shares, select((near == 0).all((1, 2)), first, near), False)[1]

    def _stepped(
        self, units: Units, shares: Shares, values: Coordinates, is_sole: bool
    ) -> tuple[Array, Laplace]:
        def add_up(
            _: None, units: Units, shares: Array, own: Components, family: Trajectories
        ) -> curves.Scored:
            values = sets.at_units(own.values, shares if is_sole else None)
            each = enumerate(family._rows(units))
            found = (curves.scored(family.layout, j, rows, values[..., j, :, :], jnp) for j, rows in each)
            return jax.tree.map(
                lambda *terms: jnp.stack([sets.totals(own, shares, is_sole) for own in terms], 1), *found
            )

        (is_count, size, q, _), n = self.layout, values.shape[-1]
        natural, tangent = jax.linearize(lambda own: self._natural(own, jnp), values)
        rates = jax.vmap(lambda one: tangent(jnp.broadcast_to(one, values.shape)), out_axes=-2)(
            jnp.eye(n, dtype=values.dtype)
        )
        sums = shares.sum(units, add_up, as_components(natural), self)
        blocks = (sums.of_terms, (0, n - size)), (sums.of_spreads, (size, 0))
        information: Any = sum(jnp.pad(own, [(0, 0), (0, 0), ends, ends]) for own, ends in blocks)
        information = linalg.product(linalg.product(rates, information), linalg.transpose(rates))
        step, precision, whitener = self._with_prior(values, linalg.apply(rates, sums.score), information)

        # Scoring finds a variance in one step, and not its log. A count's curve moves by at most 1.
        a, b = np.tril_indices(q)
        is_log = np.r_[[False] * size, True, a == b]
        is_softplus = (np.arange(n) > size) | np.array(is_count)[:, None]
        gain = 2 * jnp.where(
            is_softplus, jax.nn.sigmoid(values) / (jax.nn.softplus(values) + 1e-20) + 1e-3, 1
        )
        moved = ((linalg.diagonal(rates) * step)[..., :size] ** 2).sum(-1, keepdims=True)
        share = jnp.where(np.array(is_count)[:, None], jax.lax.rsqrt(jnp.maximum(moved, 1)), 1)
        step = jnp.where(is_log, log_factor(gain * step) / gain, share * step)
        return sums.log_likelihood, Laplace(
            self, values + step.clip(-LONGEST_STEP, LONGEST_STEP), precision, whitener
        )


@build_family.register
def _build(prior: Curves, view: View) -> tuple[Trajectories, Any]:
    assert view.subjects
    layout, sizes, seen = view.subjects.layout, Sizes.of(prior, view), view.seen.T.copy()
    is_count, constant = np.array(layout.is_count), np.zeros(view.n)
    rough = [own.T / reach for own, reach in zip(sketches(view, sizes.centre), sizes.reach, strict=True)]
    for rows, counted, centre, reach in zip(
        layout.unpack(seen, sizes.centre), is_count, *sizes[:2], strict=True
    ):
        if counted:
            constant += counts.log_constant(rows.y).sum(axis=0)
        else:  # in place
            rows.y[:] = (rows.y - centre * rows.terms[0]) / reach
            constant -= (rows.seen * (rows.marks == 0)).sum(axis=0) * np.log(reach)
    family = Trajectories(
        sizes, sizes.centre * is_count, np.where(is_count, sizes.reach, 1), layout, layout.n_terms
    )
    return family, np.vstack([seen, *rough, constant]).T
