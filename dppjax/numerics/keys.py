"""Users' keys. A chain's key depends on the user's and on its own index, never on where the chain runs."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

from dppjax.errors import InputError

CHAINS, STARTS = 0, 1


def key_words(key: Any) -> UInt32[Array, " word"]:
    """The numbers in one JAX key, new or old style."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return jax.random.key_data(key)
    elif isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.shape in [(2,), (4,)]:
        return key  # type: ignore[return-value]
    found = f"an array of shape {key.shape}" if hasattr(key, "shape") else f"of type {type(key).__name__}"
    raise InputError(f"key is {found}; pass one JAX key, such as jax.random.key(0), as the first argument.")


def host_words(key: Any) -> UInt32[np.ndarray, " word"]:
    if isinstance(words := key_words(key), jax.core.Tracer):
        raise InputError("key is traced, and this runs on the host; call it outside jit and vmap.")
    return np.asarray(words)


def generator_from(key: Any) -> np.random.Generator:
    return np.random.default_rng(host_words(key))


def derive(key: Any, purpose: int, dataset: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """On the host, which spares a compilation. A longer list starts with the shorter one."""
    seeds = np.random.SeedSequence(host_words(key).tolist(), spawn_key=(purpose, dataset))
    return np.random.PCG64(seeds).random_raw(count).view(np.uint32).reshape(count, 2)
