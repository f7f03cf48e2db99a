"""Users' keys and their cipher. A chain's key depends on the user's and its own index, not on its device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from dppjax.errors import InputError

CHAINS, STARTS, SUBSAMPLES = 0, 1, 2
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def key_words(key: Any) -> UInt32[Any, " word"]:
    """The numbers in one JAX key of any kind, or in the default kind's key for an integer seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if 0 <= key < 2**64:
            return np.array(divmod(int(key), 2**32), np.uint32)
        raise InputError(f"key is {key}; pass a seed from 0 to 2**64 - 1, or a JAX key.")
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return jax.random.key_data(key)
        elif key.dtype == np.uint32 and key.shape in [(2,), (4,)]:
            return key
        elif key.dtype.kind in "iu" and key.shape == ():  # a seed that may be traced
            return jnp.stack([key >> 16 >> 16, key]).astype(np.uint32)
    found = f"an array of shape {key.shape}" if hasattr(key, "shape") else f"of type {type(key).__name__}"
    raise InputError(f"key is {found}; pass an integer seed or one JAX key, such as jax.random.key(0).")


def two_words(key: Any) -> UInt32[Array, " 2"]:
    """A key of the engine's cipher. Longer keys are hashed, since their words may be tied to each other."""
    words = jnp.asarray(key_words(key))
    first, *others = jnp.pad(words, (len(words) % 2, 0)).reshape(-1, 2)
    for pair in others:
        first = jnp.concatenate(threefry(first, pair[:1], pair[1:]))
    return first


def host_words(key: Any) -> UInt32[np.ndarray, " word"]:
    if isinstance(words := key_words(key), jax.core.Tracer):
        raise InputError("key is traced, and this runs on the host; call it outside jit and vmap.")
    return np.asarray(words)


def generator_from(key: Any) -> np.random.Generator:
    return np.random.default_rng(host_words(key))


def generator_for(key: Any, *purpose: int) -> np.random.Generator:
    """Each purpose has numbers of its own."""
    return np.random.default_rng(np.random.SeedSequence(host_words(key).tolist(), spawn_key=purpose))


def derive(key: Any, purpose: int, dataset: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """On the host, which spares a compilation. A longer list starts with the shorter one."""
    return (
        generator_for(key, purpose, dataset).bit_generator.random_raw(count).view(np.uint32).reshape(count, 2)
    )


def threefry(
    key: UInt32[Array, " 2"], left: UInt32[Array, " size"], right: UInt32[Array, " size"]
) -> tuple[UInt32[Array, " size"], UInt32[Array, " size"]]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for step in range(20):
        turn = _ROTATIONS[step % 8]
        left += right
        right = (right << turn | right >> 32 - turn) ^ left
        if step % 4 == 3:
            group = step // 4 + 1
            left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + group
    return left, right


def uniforms(key: UInt32[Array, " 2"], turn: Any, size: int, dtype: Any) -> Float[Array, " size"]:
    """The midpoints of 2²³ equal cells of (0, 1), or of 2⁵² in float64."""
    left, right = threefry(key, jnp.arange(size, dtype=jnp.uint32), jnp.asarray(turn).astype(jnp.uint32))
    if dtype == jnp.float64:
        return ((left >> 6).astype(dtype) * 2.0**26 + (right >> 6).astype(dtype) + 0.5) * 2.0**-52
    return (((left ^ right) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
