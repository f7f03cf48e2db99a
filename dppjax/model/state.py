"""One chain: fixed-capacity arrays of components, and a mask that says which slots are in use."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")


class Components(NamedTuple):
    """Any stack of components, in the sampler's standardised coordinates."""

    location: Float[Array, "*stack d"]  # μ
    slopes: Float[Array, "*stack p d"]  # γ - γ₀
    whitener: Float[Array, "*stack d d"]  # L⁻¹, where Σ = LLᵀ; at d = 1 this is 1/σ
    logits: Float[Array, "*stack q"]  # β, or the log of an unnormalised weight

    def take(self, index: Any) -> "Components":
        return Components(*(field[index] for field in self))

    def put(self, slot: Int[Array, ""] | int, component: "Components") -> "Components":
        """Replace one entry of the first axis."""
        chosen = jnp.arange(len(self.location)) == slot
        return select(chosen, component.take(None), self)


class State(NamedTuple):
    """Hyperparameters that a model lacks are carried along unchanged."""

    components: Components
    active: Bool[Array, " slot"]
    rho_excess: Float[Array, ""]  # ρ - M(ν)
    nu_index: Int[Array, ""]
    variance_scale: Float[Array, " d"]  # b₀
    slope_scale: Float[Array, ""]  # λ
    mass: Float[Array, ""]  # α
    lump: Int[Array, ""]  # the slot that holds the rest of a Dirichlet process's stick
    log_interaction: Float[Array, ""]  # of the locations, kept because it is dear
    growing: dict[str, Bool[Array, ""]]  # by jump: whether it next tries to add a component
    log_steps: dict[str, Float[Array, ""]]  # by move: the step size, which adapts in warm-up
    sweeps: Int[Array, ""]

    @property
    def n_components(self) -> Int[Array, ""]:
        return self.active.sum(dtype=jnp.int32)


def select(condition: Bool[Array, "*stack"], chosen: T, other: T) -> T:
    """`jnp.where` over pytrees, with the condition on the leading axes."""

    def where(first: Array, second: Array) -> Array:
        if first is second:
            return first
        extra = max(first.ndim, second.ndim) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * extra), first, second)

    return jax.tree.map(where, chosen, other)
