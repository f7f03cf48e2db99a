"""Fit one component, and two, to the same units, and turn the fits into a proposal.

The family's fields come from its fit to each unit's share, and the logits from a normal law at their
mode. Arrays here have an axis of three: the parent, then the two children.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dppjax.moves import jump
from dppjax.moves.pairs import Pair
from dppjax.numerics import linalg, tiles
from dppjax.numerics.code_paths import loop
from dppjax.numerics.densities import log_normal, sigmoid
from dppjax.numerics.linalg import apply, row_products, transpose
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR, over_rows, shares_beside, short_sum
from dppjax.parts.family import Proposer, Setting
from dppjax.parts.shares import Shares
from dppjax.parts.state import Components, Fields, State
from dppjax.parts.target import Target
from dppjax.parts.units import Units

N_ITERATIONS, N_WHOLE_ITERATIONS = 6, 4
LEAST_COUNT = 0.01  # of units, to divide by
# Of a stand-in for the logits' prior. Its tails are heavy, for covariates that separate.
LOGIT_VARIANCE = 2.0
MAX_NEWTON_STEP = 3.0
# Two halves of one cluster lie nowhere near the fitted split, so they could never merge. Some proposals
# therefore give both children the same wide posterior, from this share of each unit.
BLUR_CHANCE, BLUR_SHARE = 0.25, 0.1
N_TURNS = 5  # of a direction, towards a valley
# A normal column has E|u| = 0.8, and two far halves have 1. Taking most of that off speeds that search.
NORMAL_PULL = 0.6
# Of each member, the three take 1, s and 1 - s.
_ALL_OF, _FIRST_OF = np.array([[[1], [0], [1]], [[0], [1], [-1]]], np.float32)
_RIVALS = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], bool)


class Proposal(NamedTuple):
    of_family: Proposer
    logits: Float[Array, "3 q"]
    logit_precision: Float[Array, "3*q 3*q"]  # the parent's block is apart from the children's
    logit_whitener: Float[Array, "3*q 3*q"]

    def draw(self, noise: Noise, n_tries: int) -> Components:
        """With the axes (try, 3)."""
        fields = self.of_family.draw(noise, (n_tries, 3))
        offsets = apply(transpose(self.logit_whitener), noise.normal((n_tries, self.logits.size)))
        return _components(self.logits + offsets.reshape(n_tries, 3, -1), fields)

    def log_densities(self, trios: Components) -> tuple[Float[Array, " try"], Float[Array, " try"]]:
        """Of the parent, and of the children as an unordered pair."""
        both_orders = jax.tree.map(lambda field: jnp.stack([field, field[:, np.array([0, 2, 1])]]), trios)
        terms = self._log_terms(both_orders)
        return terms[0, :, 0], jnp.logaddexp(*terms[..., 1:].sum(-1))

    def _log_terms(self, trios: Components) -> Float[Array, "*stack 3"]:
        # With precision LLᵀ and whitener L⁻¹, the standard normal draw was Lᵀ·offset = L⁻¹·precision·offset.
        offset = (trios.logits - self.logits).reshape(*trios.logits.shape[:-2], -1)
        standard = apply(self.logit_whitener, apply(self.logit_precision, offset)).reshape(trios.logits.shape)
        scales = linalg.diagonal(self.logit_whitener).reshape(3, -1)
        return self.of_family.log_density(trios) + log_normal(standard * scales, 0.0, scales)


def fit_proposal(
    noise: Noise, target: Target, state: State, rest: jump.Rest, pair: Pair, from_pair: Bool[Array, ""]
) -> Proposal:
    """A few EM steps from a division of the members, each with one Newton step for the logits.

    The division is random, or else that of the pair as it stands, which only warm-up may use.
    In tiles the members are the units, and only a sample of them is divided. In a long table the steps take
    that sample too, and a few more take all.
    """
    units, blurred = target.units, (noise.uniform() < BLUR_CHANCE) & ~from_pair

    def divided(noise: Noise, target: Target, state: State, members: Array) -> Float[Array, "3 n"]:
        first, second = pair.log_joints(target, state)
        division = jnp.where(from_pair, sigmoid(first - second), _divide(noise, target, state, members))
        return _shares_of(members, blurred, division)

    def fitted(noise: Noise, target: Target, state: State, rest: jump.Rest) -> tuple[Components, Proposal]:
        shares = divided(noise, target, state, rest.members)
        fit = _first_guess(target, rest, shares)
        return _iterated(target, state, rest, blurred, Shares.of(target.units, shares), fit, N_ITERATIONS)

    if not units.tiling:
        return fitted(noise, target, state, rest)[1]
    n_members = units.add_up(rest.members)
    if not units.is_long:
        some = target._replace(units=units.sample()._replace(tiling=None))
        table = divided(noise, some, state, some.units.present)
        table *= n_members / jnp.maximum(some.units.present.sum(), 1)
        shares = Shares(tiles.followed_by_zeros(table, len(units.present)), some.units.add_up(table))
        fit = _first_guess(some, rest, table)
        return _iterated(target, state, rest, blurred, shares, fit, N_ITERATIONS)[1]

    def of_sample(noise: Noise, tile: Target, marks: tuple[()], given: Any) -> tuple[Components, tuple[()]]:
        (state, rest, n_members), members = given, tile.units.present
        sample = tile.units._replace(
            whole=tile.units.n_observations * jnp.maximum(members.sum(), 1) / jnp.maximum(n_members, 1)
        )
        return fitted(noise, tile._replace(units=sample), state, rest._replace(members=members))[0], ()

    given = state, rest._replace(members=None), n_members  # type: ignore[arg-type]
    fit, _ = target._replace(units=units.sample()).scan(of_sample, given=given, noise=noise)
    shares = _shares_under(target, state, rest, blurred, fit)
    return _iterated(target, state, rest, blurred, shares, fit, N_WHOLE_ITERATIONS)[1]


def _iterated(
    target: Target, state: State, rest: jump.Rest, blurred: Array, shares: Shares, fit: Components, times: int
) -> tuple[Components, Proposal]:
    rest_shares = jump.shares(target, state._replace(active=rest.active))
    centre = (rest_shares[:, None] * state.components.logits).sum(0) / jnp.maximum(rest_shares.sum(), 1e-9)
    trust = jnp.where(blurred & (jnp.arange(3) > 0), 2 * BLUR_SHARE, 1).astype(centre.dtype)

    @jax.jit  # so that the shapes below and the loop share one trace
    def iterate(shares: Shares, fit: Components) -> tuple[Shares, Components, Proposal]:
        gradient, precision = _logit_derivatives(target.units, rest, shares, fit.logits, centre)
        whitener = linalg.whitener(precision)
        newton = apply(transpose(whitener), apply(whitener, gradient.ravel())).reshape(gradient.shape)
        logits = fit.logits - newton / jnp.maximum(linalg.norm(newton) / MAX_NEWTON_STEP, 1)
        law = target.family.fit(
            state, target.units, shares.trusted(trust), Setting(fit, rest.active, _RIVALS)
        )
        fit = _components(logits, law.typical())
        return (
            _shares_under(target, state, rest, blurred, fit, shares.table),
            fit,
            Proposal(law, logits, precision, whitener),
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(iterate, shares, fit)[-1])
    return jax.lax.fori_loop(0, times, lambda _, carry: iterate(*carry[:2]), (shares, fit, blank))[1:]


def _shares_under(
    target: Target, state: State, rest: jump.Rest, blurred: Array, fit: Components, into: Any = None
) -> Shares:
    def step(_: None, tile: Target, members: Array, given: tuple[State, Components]) -> tuple[Array, Array]:
        first, second = tile.log_joint(*given)
        shares = _shares_of(members, blurred, sigmoid(first - second))
        return tile.units.add_up(shares), shares

    counts, table = target.scan(step, rest.members, (state, fit.take(slice(1, 3))), into=into)
    return Shares(table, counts)


def _shares_of(members: Float[Array, " n"], blurred: Array, first_child: Array) -> Float[Array, "3 n"]:
    return members * (_ALL_OF + _FIRST_OF * jnp.where(blurred, 0.5, first_child))


def _first_guess(target: Target, rest: jump.Rest, shares: Float[Array, "3 n"]) -> Components:
    units = target.units
    design, counts = units.design * units.present, units.add_up(shares)[:, None]
    # Log odds against the rest: the right ones on average, and higher where the component has its units.
    log_odds = jnp.log((counts + 0.5) / (units.n_observations - counts[0] + 0.5))
    scores = (
        rest.log_weight
        + log_odds
        + 2 * (shares / jnp.maximum(units.present, 1) - counts / jnp.maximum(units.present.sum(), 1))
    )
    scores = jnp.where(rest.log_weight > FLOOR / 2, scores, 0)
    location = linalg.over_columns(shares, units.y) / jnp.maximum(counts, LEAST_COUNT)
    logits = linalg.over_columns(scores, design) / jnp.maximum((design * units.design).sum(-1), 1e-20)
    zeros = {name: jnp.zeros((3, *own), logits.dtype) for name, own in target.family.shapes(units).items()}
    return Components(location, logits, zeros)


def _components(logits: Float[Array, "*stack q"], fields: Fields) -> Components:
    """Without numeric responses, no family has a location to give."""
    return Components.of(**{"location": logits[..., :0], "logits": logits} | fields)


def _logit_derivatives(
    units: Units,
    rest: jump.Rest,
    held: Shares,
    logits: Float[Array, "3 q"],
    centre: Float[Array, " q"],
) -> tuple[Float[Array, "3 q"], Float[Array, "3*q 3*q"]]:
    """The gradient and Hessian of minus the log posterior of the logits, given the shares."""
    design, counts, shares = units.design, units.present, held.table
    if design.size == 1:  # one unit stands for all
        counts, shares = units.n_observations[None], held.counts[:, None]
    scores = units.scores(logits)
    rivals = jnp.stack([jnp.full_like(scores[0], FLOOR), scores[2], scores[1]])
    weights = shares_beside(scores, [rest.log_weight, rivals])
    pull = 1 / (LOGIT_VARIANCE + short_sum((logits - centre) ** 2)[:, None] / (2 * len(centre)))
    gradient = linalg.over_columns(counts * weights - shares, design) + pull * (logits - centre)
    curvature = jnp.where(
        _RIVALS[..., None], weights[:, None] * (jnp.eye(3, dtype=scores.dtype)[..., None] - weights), 0
    )
    hessian = row_products(counts * curvature[:, None], design[:, None], design).reshape(
        logits.size, logits.size
    )
    return gradient, hessian + jnp.diag(jnp.broadcast_to(pull, logits.shape).ravel())


def _divide(noise: Noise, target: Target, state: State, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """1 for the units on one side. Any law leaves the jump exact."""
    by_distance = _by_distance(noise, target, members)
    if len(target.units.y) <= 1:
        return by_distance
    way, whitened = noise.index(4), target.family.located.whitened(state, target.units, members)
    by_valley = _across_a_valley(whitened, members.sum(), noise.normal((len(whitened),)))
    return jnp.where(way == 0, by_distance, jnp.where(way == 1, _by_shape(noise, whitened), by_valley))


def _by_shape(noise: Noise, whitened: Float[Array, "d n"]) -> Float[Array, " n"]:
    """Two opposite quarters between two random planes. One plane cannot part groups that share their mean."""
    first, second = linalg.combine(noise.normal((2, len(whitened))), whitened)
    return (first * second > 0).astype(whitened.dtype)


def _by_distance(noise: Noise, target: Target, members: Float[Array, " n"]) -> Float[Array, " n"]:
    """The units nearer to one random member than to a second, which is likely to be far from it."""
    units = target.units
    features = (own.geometry(units) for own in target.family.others)
    others = jnp.concatenate([units.x, *features])
    values = jnp.concatenate([units.y, others * noise.uniform((len(others), 1)) ** 4])
    to_first = ((values - values[:, noise.choose(members), None]) ** 2).sum(0)
    to_second = ((values - values[:, noise.choose(members * to_first), None]) ** 2).sum(0)
    return (to_first < to_second).astype(members.dtype)


def _across_a_valley(
    whitened: Float[Array, "d n"], count: Float[Array, ""], direction: Float[Array, " d"]
) -> Float[Array, " n"]:
    """Turn a direction towards one along which the units lie far from their mean, for their variance.

    Distances follow the widest direction, which is often just size. Groups may part along a thin one.
    """

    def turn(_: Any, direction: Float[Array, " d"]) -> Float[Array, " d"]:
        sides = jnp.where(linalg.combine(direction, whitened) > 0, 1, -1).astype(whitened.dtype)
        return over_rows(whitened, sides) - NORMAL_PULL * count * direction * jax.lax.rsqrt(
            (direction**2).sum() + 1e-20
        )

    direction = loop(N_TURNS, turn, direction)
    return (linalg.combine(direction, whitened) > 0).astype(whitened.dtype)
