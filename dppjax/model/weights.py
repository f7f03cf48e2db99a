"""Priors of the weights, as densities of the logits.

Weights depend on the logits' differences alone. Giving their common level a standard normal law of its own
makes the density proper in all K logits, so no component is a fixed reference and any of them can die.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.model.family import Hyperprior
from dppjax.model.locations import log_normal_density
from dppjax.model.state import select
from dppjax.model.sums import FLOOR, exponentials, log_add, log_sum_exp, total

Logits = Float[Array, "slot q"]
Added = Sequence[Float[Array, "try q"]]  # the logits of further components, for each of a jump's tries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirichletWeights:
    """w ~ Dirichlet(δ). The logits have the density Γ(Kδ) / Γ(δ)^K · Π w^δ, and their level is log Σ exp."""

    concentration: Float[Array, ""]
    log_constants: Float[Array, " k"]  # log Γ(Kδ) / Γ(δ)^K

    def log_prior(
        self, logits: Logits, active: Bool[Array, " slot"], added: Added = ()
    ) -> Float[Array, "*try"]:
        k = active.sum() + len(added)
        level = log_add([log_sum_exp(_masked(active, logits, FLOOR)), *added])
        log_weights = (_masked(active, logits, 0).sum(0) + sum(added) - k * level)[..., 0]
        log_constant = jnp.asarray(self.log_constants)[k]
        return log_constant + self.concentration * log_weights + log_normal_density(level, 0.0, 1.0)

    def shares(self, logits: Float[Array, "slot 1"], active: Bool[Array, " slot"]) -> Float[Array, " slot"]:
        return jax.nn.softmax(jnp.where(active, logits[:, 0], FLOOR))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoftmaxWeights:
    """β_k - β_r ~ N(mean, I), averaged over the reference r. The level is the mean of the β_k.

    The design has been multiplied by the root of g(XᵀX)⁻¹, which turns the g-prior's covariance into I.
    """

    mean: Float[Array, " q"]
    typical_design: Float[Array, "q row"]  # a few rows, spread through the data

    def log_prior(
        self, logits: Logits, active: Bool[Array, " slot"], added: Added = ()
    ) -> Float[Array, "*try"]:
        if added:
            logits = jnp.concatenate([jnp.repeat(logits[:, None], len(added[0]), 1), jnp.stack(added)])
            active = jnp.append(active, jnp.ones(len(added), bool))
        k = active.sum().astype(logits.dtype)
        level = _masked(active, logits, 0).sum(0) / k
        centred = _masked(active, logits - level, 0)
        # Σ_{k≠r} ‖β_k - β_r - mean‖² for every r, without forming the pairs.
        squares = (centred**2).sum((0, -1)) + k * ((centred + self.mean) ** 2).sum(-1) - (self.mean**2).sum()
        log_constant = (k - 1) * log_normal_density(0 * self.mean, 0.0, 1.0) - jnp.log(k)
        return (
            log_constant
            + log_sum_exp(_masked(active, -squares / 2, FLOOR))
            + log_normal_density(level, 0.0, 1.0)
        )

    def shares(self, logits: Float[Array, "slot q"], active: Bool[Array, " slot"]) -> Float[Array, " slot"]:
        """Roughly the average weights. They serve only to choose among proposals."""
        terms, _ = exponentials(_masked(active, logits @ self.typical_design, FLOOR))
        return terms @ (1 / total(terms)) / terms.shape[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StickWeights:
    """A Dirichlet process. Every slot is in use, and the Gibbs step alone changes the number of clusters."""

    mass_prior: Hyperprior


Weights = DirichletWeights | SoftmaxWeights | StickWeights


def _masked(
    active: Bool[Array, " slot"], values: Float[Array, "slot *rest"], fill: float
) -> Float[Array, "slot *rest"]:
    return select(active, values, jnp.asarray(fill, values.dtype))
