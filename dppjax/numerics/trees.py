"""Pytrees: frozen dataclasses of arrays, and choices between them."""

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def pytree(kind: type[T]) -> type[T]:
    """A frozen dataclass whose fields are traced, but for those with the metadata `static`."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(kind))


def select(condition: Bool[Array, "*stack"], chosen: T, other: T) -> T:
    """`jnp.where` over pytrees, with the condition on the leading axes."""

    def where(first: Array, second: Array) -> Array:
        if first is second:
            return first
        extra = max(jnp.ndim(first), jnp.ndim(second)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * extra), first, second)

    return jax.tree.map(where, chosen, other)


def in_type(tree: Any, dtype: Any) -> Any:
    """On the host: its leaves as arrays, with floats of that type and integers of 32 bits."""
    types = {"b": bool, "i": np.int32, "f": dtype}
    return jax.tree.map(lambda leaf: np.asarray(leaf, types[np.asarray(leaf).dtype.kind]), tree)
