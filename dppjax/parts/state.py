"""One chain: arrays of components, a mask of the slots in use, each part's own state, and its scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics.trees import pytree, select

_DICTIONARIES = ("locations", "weights", "family", "observation", "growing")

Tally = dict[str, Float[Array, " 2"]]
"""By move: how many proposals were accepted, and how many were tried."""


def tally(accepted: Array, tried: Array | bool = True) -> Float[Array, " 2"]:
    return jnp.stack([jnp.sum(accepted & tried), jnp.sum(tried)]).astype(jnp.float32)


Fields = dict[str, Any]
"""Some of a stack of components' arrays, by name."""


@pytree
class Components:
    """Any stack of components, in the sampler's standardised coordinates."""

    location: Float[Array, "*stack d"]  # μ
    logits: Float[Array, "*stack q"]  # β, or the log of an unnormalised weight
    parameters: Fields  # the families' own, which read them as attributes

    @classmethod
    def of(cls, location: Any, logits: Any, **parameters: Any) -> "Components":
        return cls(location, logits, parameters)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["parameters"][name]
        except KeyError:
            raise AttributeError(name) from None

    def fields(self) -> Fields:
        return {"location": self.location, "logits": self.logits, **self.parameters}

    def with_fields(self, **fields: Any) -> "Components":
        return Components.of(**self.fields() | fields)

    def take(self, index: Any) -> "Components":
        return jax.tree.map(lambda field: field[index], self)

    def put(self, slot: Int[Array, ""] | int, component: "Components") -> "Components":
        """Replace one entry of the first axis."""
        chosen = jnp.arange(len(self.location)) == slot
        return select(chosen, component.take(None), self)


class State(NamedTuple):
    """A part alone reads and writes the dictionary that has the name of its role."""

    components: Components
    active: Bool[Array, " slot"]
    locations: dict[str, Array]
    weights: dict[str, Array]
    family: dict[str, Array]
    observation: dict[str, Array]
    growing: dict[str, Bool[Array, ""]]  # by jump: whether it next tries to add a component
    sweeps: Int[Array, ""]

    @property
    def n_components(self) -> Int[Array, ""]:
        return self.active.sum(dtype=jnp.int32)

    def with_components(self, **fields: Any) -> "State":
        return self._replace(components=self.components.with_fields(**fields))

    def with_own(self, role: str, **values: Any) -> "State":
        return self._replace(**{role: getattr(self, role) | values})

    def of_slots(self, slots: Any) -> "State":
        return self._replace(components=self.components.take(slots), active=self.active[slots])

    def by_name(self) -> dict[str, Any]:
        """Flat, as a `Run` and its file hold it."""
        groups = {"components": self.components.fields()} | {
            role: getattr(self, role) for role in _DICTIONARIES
        }
        named = {f"{group}.{name}": value for group, own in groups.items() for name, value in own.items()}
        return named | {"active": self.active, "sweeps": self.sweeps}

    @classmethod
    def from_names(cls, named: dict[str, Any]) -> "State":
        def group(prefix: str) -> dict[str, Any]:
            return {name[len(prefix) :]: value for name, value in named.items() if name.startswith(prefix)}

        own = {role: group(f"{role}.") for role in _DICTIONARIES}
        return cls(Components.of(**group("components.")), named["active"], sweeps=named["sweeps"], **own)


class Scales(NamedTuple):
    """The affine maps from the sampler's coordinates to the user's."""

    origin: Float[np.ndarray, " d"]
    unit: Float[np.ndarray, " d"]
    centre: Float[np.ndarray, " covariate"]
    logit_map: Float[np.ndarray, "q 1+weight_covariate"]  # to the intercept and the slopes of a log weight
    slope_map: Float[np.ndarray, "mean_covariate p"]
    slope_mean: Float[np.ndarray, "mean_covariate 1"]  # γ₀
    log_jacobian: float  # of the likelihood
    factors: dict[str, np.ndarray]  # of the hyperparameters that have units
    weight_trends: Float[np.ndarray, "term covariate"] | None  # in x, of the terms of local weights
