"""Uniforms from the Threefry-2x32 cipher of Salmon et al. (2011), which is also JAX's generator.

On a CPU JAX runs its rounds as a loop over memory. Written out, they stay in registers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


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
