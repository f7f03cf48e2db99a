"""Fit one component, and two, to the same rows, and turn the fits into a proposal.

(μ, γ, Σ) come from the conjugate posterior given each row's share, and the logits from a normal law at their
mode. Arrays here have an axis of three: the parent, then the two children.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.moves import jump
from dppjax.moves.division import divide
from dppjax.numerics import linalg
from dppjax.numerics.densities import log_matrix_normal, log_normal, sigmoid
from dppjax.numerics.linalg import apply, product, row_products, transpose
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR, shares_beside, short_sum
from dppjax.numerics.wishart import Wishart
from dppjax.parts.categories import Categories
from dppjax.parts.evidence import Evidence
from dppjax.parts.rows import Rows
from dppjax.parts.state import Components, State
from dppjax.parts.target import Target

N_ITERATIONS = 6
ANCHOR = 0.01  # rows' worth of pull on a location
# Of a stand-in for the logits' prior. Its tails are heavy, for covariates that separate.
LOGIT_VARIANCE = 2.0
MAX_NEWTON_STEP = 3.0
# Two halves of one cluster lie nowhere near the fitted split, so they could never merge. Some launches
# therefore give both children the same wide posterior, from this share of each row.
BLUR_CHANCE, BLUR_SHARE = 0.25, 0.1
# Of each member, the three take 1, s and 1 - s.
_ALL_OF, _FIRST_OF = np.array([[[1], [0], [1]], [[0], [1], [-1]]], np.float32)
_RIVALS = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], bool)


class Proposal(NamedTuple):
    evidence: Evidence
    covariance: Wishart
    logits: Float[Array, "3 q"]
    logit_precision: Float[Array, "3*q 3*q"]  # the parent's block is apart from the children's
    logit_whitener: Float[Array, "3*q 3*q"]
    categories: Categories
    level_counts: Float[Array, "3 level"]

    def draw(self, noise: Noise, n_tries: int) -> Components:
        """With the axes (try, 3)."""
        evidence, stack = self.evidence, (n_tries, 3)
        whitener = self.covariance.draw(noise, stack)
        spread = apply(linalg.invert_triangular(whitener), noise.normal(whitener.shape[:-1]))
        location = evidence.location + spread * jax.lax.rsqrt(evidence.information)[:, None]
        offsets = apply(transpose(self.logit_whitener), noise.normal((n_tries, self.logits.size)))
        slopes = evidence.draw_slopes(noise, location, whitener)
        log_odds = self.categories.draw(noise, jnp.tile(self.level_counts, (n_tries, 1, 1)))
        return Components(location, slopes, whitener, self.logits + offsets.reshape(*stack, -1), log_odds)

    def log_densities(self, trios: Components) -> tuple[Float[Array, " try"], Float[Array, " try"]]:
        """Of the parent, and of the children as an unordered pair."""
        both_orders = jax.tree.map(lambda field: jnp.stack([field, field[:, np.array([0, 2, 1])]]), trios)
        terms = self._log_terms(both_orders)
        return terms[0, :, 0], jnp.logaddexp(*terms[..., 1:].sum(-1))

    def _log_terms(self, trios: Components) -> Float[Array, "*stack 3"]:
        evidence, root = self.evidence, jnp.sqrt(self.evidence.information)
        offset = root[:, None, None] * (trios.location - evidence.location)[..., None, :]
        log_location = log_matrix_normal(offset, jnp.log(root), trios.whitener)
        slope_root = transpose(linalg.invert_triangular(evidence.slope_whitener))
        offset = product(slope_root, trios.slopes - evidence.slopes_at(trios.location))
        log_slopes = log_matrix_normal(offset, linalg.log_det_triangular(slope_root), trios.whitener)
        # With precision LLᵀ and whitener L⁻¹, the standard normal draw was Lᵀ·offset = L⁻¹·precision·offset.
        offset = (trios.logits - self.logits).reshape(*trios.logits.shape[:-2], -1)
        standard = apply(self.logit_whitener, apply(self.logit_precision, offset)).reshape(trios.logits.shape)
        scales = linalg.diagonal(self.logit_whitener).reshape(3, -1)
        log_logits = log_normal(standard * scales, 0.0, scales)
        log_shares = log_logits + self.categories.log_density(trios.log_odds, self.level_counts)
        return self.covariance.log_density(trios.whitener) + log_location + log_slopes + log_shares


def launch(
    noise: Noise, target: Target, state: State, rest: jump.Rest, members: Float[Array, " n"]
) -> Proposal:
    """A few EM steps from a random division of the members, each with one Newton step for the logits."""
    rows, family, categories = target.rows, target.family, target.categories
    blurred = noise.uniform() < BLUR_CHANCE
    rest_shares = jump.shares(target, state._replace(active=rest.active))
    centre = (rest_shares[:, None] * state.components.logits).sum(0) / jnp.maximum(rest_shares.sum(), 1e-9)

    def shares_of(first_child: Float[Array, " n"]) -> Float[Array, "3 n"]:
        first_child = jnp.where(blurred, 0.5, first_child)
        return members * (_ALL_OF + _FIRST_OF * first_child)

    @jax.jit  # so that the shapes below and the loop share one trace
    def iterate(shares: Float[Array, "3 n"], fit: Components) -> tuple[Array, Components, Proposal]:
        gradient, precision = _logit_derivatives(rows, rest, shares, fit.logits, centre)
        whitener = linalg.whitener(precision)
        newton = apply(transpose(whitener), apply(whitener, gradient.ravel())).reshape(gradient.shape)
        logits = fit.logits - newton / jnp.maximum(linalg.norm(newton) / MAX_NEWTON_STEP, 1)
        trust = jnp.where(blurred & (jnp.arange(3) > 0), 2 * BLUR_SHARE, 1).astype(shares.dtype)
        shares, scaled = trust[:, None] * shares, family.fit_slope_scale(state, rest.active, fit, _RIVALS)
        evidence, levels = family.evidence(scaled, rows, shares, fit, ANCHOR), categories.counts(rows, shares)
        law = family.covariance_law(state, evidence.n_rows, evidence.scatter)
        fit = Components(
            evidence.location, evidence.slopes, law.typical(), logits, categories.typical(levels)
        )
        first, second = target.log_joint(fit.take(slice(1, 3)))
        proposal = Proposal(evidence, law, logits, precision, whitener, categories, levels)
        return shares_of(sigmoid(first - second)), fit, proposal

    shares = shares_of(divide(noise, target, state, members))
    fit = _first_guess(rows, rest, shares, state.components.log_odds.shape[1])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(iterate, shares, fit)[-1])
    return jax.lax.fori_loop(0, N_ITERATIONS, lambda _, carry: iterate(*carry[:2]), (shares, fit, blank))[-1]


def _first_guess(rows: Rows, rest: jump.Rest, shares: Float[Array, "3 n"], n_odds: int) -> Components:
    design, counts = rows.design * rows.present, rows.add_up(shares)[:, None]
    # Log odds against the rest: the right ones on average, and higher where the component has its rows.
    log_odds = jnp.log((counts + 0.5) / (rows.present.sum() - counts[0] + 0.5))
    scores = (
        rest.log_weight + log_odds + 2 * (shares / jnp.maximum(rows.present, 1) - counts / rows.present.sum())
    )
    scores = jnp.where(rest.log_weight > FLOOR / 2, scores, 0)
    d = len(rows.y)
    return Components(
        location=product(shares, rows.y.T) / (counts + ANCHOR),
        slopes=jnp.zeros((3, len(rows.x), d), shares.dtype),
        whitener=jnp.zeros((3, d, d), shares.dtype),
        logits=product(scores, design.T) / (design * rows.design).sum(-1),
        log_odds=jnp.zeros((3, n_odds), shares.dtype),
    )


def _logit_derivatives(
    rows: Rows,
    rest: jump.Rest,
    shares: Float[Array, "3 n"],
    logits: Float[Array, "3 q"],
    centre: Float[Array, " q"],
) -> tuple[Float[Array, "3 q"], Float[Array, "3*q 3*q"]]:
    """The gradient and Hessian of minus the log posterior of the logits, given the shares."""
    design, counts = rows.design, rows.present
    if design.size == 1:  # one row stands for all
        counts, shares = counts.sum(keepdims=True), rows.add_up(shares)[:, None]
    scores = rows.scores(logits)
    rivals = jnp.stack([jnp.full_like(scores[0], FLOOR), scores[2], scores[1]])
    weights = shares_beside(scores, [rest.log_weight, rivals])
    pull = 1 / (LOGIT_VARIANCE + short_sum((logits - centre) ** 2)[:, None] / (2 * len(centre)))
    gradient = product(counts * weights - shares, design.T) + pull * (logits - centre)
    curvature = jnp.where(
        _RIVALS[..., None], weights[:, None] * (jnp.eye(3, dtype=scores.dtype)[..., None] - weights), 0
    )
    hessian = row_products(counts * curvature[:, None], design[:, None], design).reshape(
        logits.size, logits.size
    )
    return gradient, hessian + jnp.diag(jnp.broadcast_to(pull, logits.shape).ravel())
