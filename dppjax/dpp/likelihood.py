"""The likelihood of observed point patterns, and its maximum by optax's L-BFGS. All of it is in float64."""

import math
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.dpp.smooth import Parameters, SmoothKernel
from dppjax.dpp.spectra import log_expm1
from dppjax.errors import library
from dppjax.numerics.trees import pytree

# A pivot below this share of C(0) is mostly rounding, so its pattern counts as impossible.
SMALLEST_PIVOT = 1e-13
# The information grows about as the number of points, so a gradient of this times the root of that number
# is within about this many standard errors of the maximum.
GRADIENT_TOLERANCE = 1e-6
MAX_STEPS = 200  # several times what a fit with a clear maximum takes

Logs = Float[Any, " free"]
"""The logarithms of the free parameters."""


class Curvature(NamedTuple):
    log_likelihood: Float[Any, ""]
    score: Float[Any, " free"]
    information: Float[Any, "free free"]


@pytree
class Likelihood:
    points: Float[Any, "pattern capacity d"]
    mask: Bool[Any, "pattern capacity"]
    held: dict[str, Any]
    smooth: SmoothKernel = field(metadata={"static": True})
    free: tuple[str, ...] = field(metadata={"static": True})
    nonempty: bool = field(metadata={"static": True})

    def parameters(self, logs: Logs) -> Parameters:
        return self.held | dict(zip(self.free, jnp.exp(logs), strict=True))

    def __call__(self, logs: Logs) -> Float[Array, ""]:
        """Σ (log det C - log normaliser), which leaves out the terms that no parameter moves."""
        parameters = self.parameters(logs)

        @jax.checkpoint  # so that memory does not grow with the number of patterns
        def log_det(pattern: tuple[Array, Array]) -> Array:
            log_pivots = self.smooth.log_pivots(parameters, *pattern)
            is_sound = log_pivots > log_pivots[0] + math.log(SMALLEST_PIVOT)
            return jnp.where(jnp.all(is_sound | ~pattern[1]), log_pivots.sum(), -jnp.inf)

        total = self.smooth.log_normaliser(parameters)
        log_normaliser = log_expm1(total) if self.nonempty else total
        return lax.map(log_det, (self.points, self.mask)).sum() - len(self.mask) * log_normaliser

    def of_poisson(self) -> float:
        """Its maximum for independent points, which is every spectrum's limit without repulsion."""
        mean = float(self.mask.sum()) / len(self.mask)

        def loss(rate: float) -> float:
            return rate + self.nonempty * math.log(-math.expm1(-rate)) - mean * math.log(rate)

        return -len(self.mask) * scipy.optimize.minimize_scalar(loss, bounds=(1e-9, mean + 1)).fun


@jax.jit
def curvature(likelihood: Likelihood, logs: Logs) -> Curvature:
    def score(logs: Logs) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(likelihood)(logs)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(logs)
    return Curvature(value, gradient, -hessian)


@jax.jit
def maximise(likelihood: Likelihood, start: Logs, low: Logs, high: Logs) -> Logs:
    """The nearest maximum between the limits.

    The search runs over angles whose sines span the limits. A maximum at a limit is then an ordinary one,
    where a logistic map would put it at infinity and leave a plateau to stall on.
    """
    optax = library("optax", "Fitting a DPP to point patterns")
    middle, reach, n_points = (high + low) / 2, (high - low) / 2, likelihood.mask.sum()

    def to_logs(angles: Array) -> Array:
        return middle + reach * jnp.sin(angles / reach)

    def loss(angles: Array) -> Array:
        return -likelihood(to_logs(angles)) / n_points

    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        angles, state, _ = carry
        value, gradient = value_and_grad(angles, state=state)
        update, state = optimiser.update(gradient, state, angles, value=value, grad=gradient, value_fn=loss)
        count, new_value, new_gradient = (optax.tree.get(state, name) for name in ("count", "value", "grad"))
        is_steep = jnp.linalg.norm(new_gradient) * jnp.sqrt(n_points) > GRADIENT_TOLERANCE
        has_gained = new_value < value  # rounding may end the gains before the gradient is that small
        angles = jnp.where(has_gained, optax.apply_updates(angles, update), angles)
        return angles, state, has_gained & is_steep & (count < MAX_STEPS)

    angles = reach * jnp.arcsin((start - middle) / reach)
    angles, *_ = lax.while_loop(
        lambda carry: carry[2], step, (angles, optimiser.init(angles), jnp.asarray(True))
    )
    return to_logs(angles)
