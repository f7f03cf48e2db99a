"""Weights that depend on covariates, with coefficients β that move by Hamiltonian Monte Carlo."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from dppjax import checks
from dppjax.data import View
from dppjax.errors import library
from dppjax.model.priors import InverseGamma, Softmax
from dppjax.model.ranks import RankTerms
from dppjax.numerics.densities import log_normal, log_scale_mixture
from dppjax.numerics.linalg import combine, combine_fixed
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import exponentials, log_add, log_sum_exp, masked, over_rows, short_sum, total
from dppjax.numerics.trees import pytree, select
from dppjax.parts.roles import Active, Added, Design, Logits, Weights, build_weights
from dppjax.parts.state import State, Tally, tally
from dppjax.parts.units import Units

N_LEAPFROGS = 8
GOAL = 0.75  # of the acceptance rate
TYPICAL_ROWS = 32
# Of the variance of a local log odds: what all squares and products add, as a share of the rest. It is
# small, so that a weight rises or falls with a covariate unless the rows say otherwise.
CURVED_SHARE = 0.05
LEAST_NEW = 0.01  # the share of a term's spread that the earlier ones must leave, or it is nearly their copy


@pytree
class SoftmaxWeights(Weights):
    """β_k - β_r ~ N(mean, vI), averaged over the reference r, and the mean of the β_k is standard normal.

    The design has been multiplied by the root of g₀(XᵀX)⁻¹, so v is g / g₀. That is 1, or else it is
    InverseGamma(shape, shape) and is summed out. Its state is the leapfrog's `log_step`. Local weights differ
    only in their design.
    """

    mean: Float[Any, " q"]
    typical_design: Float[Any, "q row"]  # a few rows, spread through the data
    shape: Float[Any, ""] | None

    def log_prior(self, state: State, added: Added = ()) -> Float[Array, "*try"]:
        active, held = state.active, masked(state.active, state.components.logits, 0)
        k = (active.sum() + len(added)).astype(held.dtype)
        first = sum(added, total(held))
        second = sum(
            (short_sum(new**2) for new in added), total(short_sum(held**2)) - short_sum(self.mean**2)
        )

        def log_kernel(reference: Float[Array, "*stack q"]) -> Float[Array, "*stack"]:
            """From Σ_{k≠r} ‖β_k - β_r - mean‖², without forming the pairs."""
            centre = reference + self.mean
            squares = jnp.maximum(second + short_sum(centre * (k * centre - 2 * first)), 0)
            if self.shape is None:
                return -squares / 2
            return log_scale_mixture(squares, (k - 1) * len(self.mean), self.shape, self.shape)

        of_held = log_sum_exp(masked(active, log_kernel(held[:, None] if added else held)))
        log_constant = (k - 1) * log_normal(0 * self.mean, 0.0, 1.0) - jnp.log(k)
        return log_constant + log_add([of_held, *map(log_kernel, added)]) + log_normal(first / k, 0.0, 1.0)

    def newborn(self, units: Units, state: State, count: Any) -> tuple[Array, Array]:
        downhill = units.averages.design / jnp.maximum(jnp.linalg.norm(units.averages.design), 1)
        return _level(state.components.logits, state.active) - 1.5 * downhill, jnp.asarray(
            0.8, downhill.dtype
        )

    def shares(self, logits: Logits, active: Active) -> Float[Array, " slot"]:
        terms, _ = exponentials(masked(active, combine(logits, self.typical_design)))
        return over_rows(terms, 1 / total(terms)) / terms.shape[1]

    def start(self, generator: Generator, units: Units, state: State) -> State:
        # The curvature of the likelihood is at most that of the squared design.
        return state.with_own(
            "weights", log_step=-np.log1p((units.present * units.design[0] ** 2).sum() / 4) / 2
        )

    def update(
        self, noise: Noise, units: Units, state: State, log_densities: Float[Array, "slot n"], gain: Array
    ) -> tuple[State, Tally]:
        """Unused slots are standard normal, apart from the rest, and then dropped."""
        hmc = library("blackjax.mcmc.hmc", "A model with covariates in the weights")
        active, log_step = state.active, state.weights["log_step"]

        def log_posterior(logits: Logits) -> Float[Array, ""]:
            scores = masked(active, combine_fixed(logits, units.design))
            log_likelihood = units.total(log_sum_exp(scores + log_densities) - log_sum_exp(scores))
            return (
                log_likelihood
                + self.log_prior(state.with_components(logits=logits))
                - masked(~active, logits**2, 0).sum() / 2
            )

        # The common level is independent of all else, so it is drawn exactly.
        logits = state.components.logits
        fresh = noise.normal((len(logits) + 1, logits.shape[1]))
        logits = select(active, logits - _level(logits, active) + fresh[-1], fresh[:-1])

        # The other parameters have moved since the last sweep, so blackjax's state must be built again.
        start = hmc.init(logits, log_posterior)
        step, masses = jnp.exp(log_step) * (0.5 + noise.uniform()), jnp.ones(logits.size, logits.dtype)
        end, info = hmc.build_kernel()(noise.key(), start, log_posterior, step, masses, N_LEAPFROGS)

        # One component has no likelihood to speak of, and would drive the step up.
        log_step += gain * jnp.where(state.n_components > 1, jnp.nan_to_num(info.acceptance_rate) - GOAL, 0)
        state = state.with_components(logits=end.position).with_own("weights", log_step=log_step)
        return state, {"softmax": tally(info.is_accepted)}


def _level(logits: Float[Array, "slot *rest"], active: Active) -> Float[Array, "*rest"]:
    return total(masked(active, logits, 0)) / active.sum().astype(logits.dtype)


@build_weights.register
def _build(prior: Softmax, view: View, covariates: np.ndarray, step: np.ndarray) -> tuple[Weights, Design]:
    g: Any = prior.g
    g, shape = (g.scale / g.shape, g.shape) if isinstance(g, InverseGamma) else (g, None)
    if terms := prior.terms(view):
        centre = view.x[0] - covariates[0] * step
        design = _local_design(terms, view, centre, g)
        mean = np.zeros(design.columns.shape[1])
    else:
        design, mean = _linear_design(prior, view, covariates, step, g)
    typical = np.searchsorted(view.counts.cumsum(), np.linspace(1, view.total, TYPICAL_ROWS).round())
    return SoftmaxWeights(mean, design.columns[typical].T, shape), design


def _linear_design(
    prior: Softmax, view: View, covariates: np.ndarray, step: np.ndarray, g: float
) -> tuple[Design, Float[np.ndarray, " q"]]:
    """Also the prior mean of the logits."""
    chosen = [0] * prior.intercept + [1 + column for column in prior.covariates(view)]
    roots = np.sqrt(view.counts)[:, None]
    orthonormal, triangle = np.linalg.qr(roots * np.column_stack([np.ones(view.n), covariates])[:, chosen])
    root = np.sqrt(g)
    columns, whitener = orthonormal / roots * root, triangle / root
    mean = whitener @ checks.one_each("Softmax's mean", prior.mean, len(chosen), "columns of X")
    to_user = np.linalg.inv(whitener).T @ np.diag(np.append(1, 1 / step))[chosen]
    return Design(columns, to_user), mean


def _local_design(terms: RankTerms, view: View, centre: Float[np.ndarray, " covariate"], g: float) -> Design:
    """Two g-priors: for 1 and the ranks, and a tighter one for what those leave of the curved terms."""
    full = np.column_stack([np.ones(view.n), terms.at(view.x, centre)])
    weighted = np.sqrt(view.counts)[:, None] * full
    chosen = _new_columns(np.linalg.qr(weighted).R)
    is_curved = np.array(chosen) > len(terms.columns)
    shares = np.where(is_curved, CURVED_SHARE * (~is_curved).sum() / max(is_curved.sum(), 1), 1)
    to_user = np.zeros((len(chosen), full.shape[1]))
    to_user[:, chosen] = (np.linalg.inv(np.linalg.qr(weighted[:, chosen]).R) * np.sqrt(g * shares)).T
    return Design(full @ to_user.T, to_user, terms.lines(view, centre)[:, 1:])


def _new_columns(triangle: Float[np.ndarray, "row column"]) -> list[int]:
    """Of a QR factor whose first column is the constant: those that the earlier ones do not span."""
    chosen, spreads = [0], np.linalg.norm(triangle[1:], axis=0)
    for column in range(1, len(spreads)):
        earlier, own = triangle[:, chosen], triangle[:, column]
        left = np.linalg.norm(own - earlier @ np.linalg.lstsq(earlier, own)[0])
        # A constant product has only rounding error for a spread.
        if left > max(LEAST_NEW * spreads[column], np.finfo(np.float32).eps * abs(triangle[0, 0])):
            chosen.append(column)
    return chosen
