"""Random numbers for a whole sweep, from one call of the generator.

Each call of JAX's generator takes about a second to compile, and a sweep draws in dozens of places. So a
sweep is traced once to count what it needs, and then cuts its draws from one block of uniforms.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int, UInt32

from dppjax.fusion import stored
from dppjax.model.threefry import uniforms

T = TypeVar("T")
Shape = tuple[int, ...]


class Noise:
    """Hands out each uniform of a block once. It lives only while a function is traced."""

    def __init__(
        self, dtype: Any, block: Float[Array, " size"] | None = None, loops: list[int] | None = None
    ) -> None:
        self.dtype = dtype
        self.used = 0
        self._block = block  # None while counting
        self.loops = [] if loops is None else loops  # the uniforms in one turn of each `repeat`

    def uniform(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Strictly between 0 and 1."""
        start, self.used = self.used, self.used + math.prod(shape)
        if self._block is None:
            return jnp.full(shape, 0.5, self.dtype)
        return self._block[start : self.used].reshape(shape)

    def normal(self, shape: Shape = ()) -> Float[Array, "..."]:
        return self.to_normal(self.uniform(shape))

    @staticmethod
    def to_normal(uniform: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)

    def index(self, size: Any, shape: Shape = ()) -> Int[Array, "..."]:
        return jnp.minimum((self.uniform(shape) * jnp.asarray(size, self.dtype)).astype(jnp.int32), size - 1)

    def choose(self, odds: Float[Array, " option"]) -> Int[Array, ""]:
        """An index with probability proportional to `odds`."""
        if len(odds) > 64:
            running = jnp.cumsum(odds)
        else:
            running = jnp.where(jnp.tri(len(odds), dtype=bool), odds[None], 0).sum(-1)
        return jnp.argmax((running >= self.uniform() * running[-1]) & (odds > 0)).astype(jnp.int32)

    def accept(self, log_ratio: Float[Array, ""]) -> Bool[Array, ""]:
        """The Metropolis test. A NaN ratio is a rejection."""
        return stored(jnp.log(self.uniform()) < log_ratio)

    def log_gamma(self, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The log of a Gamma(shape, 1) draw, by Marsaglia and Tsang's rejection method.

        A loop would wait for the unluckiest chain, so there is a fixed number of attempts, and the last is
        not tested. That changes the law by under 1e-5 in total variation as shape tends to 0, and by under
        2e-7 from shape 1 on; in float64, by under 1e-15.
        """
        attempts = 4 if self.dtype == jnp.float32 else 12
        small = shape < 2  # Gamma(a) = Gamma(a + 1)·U^(1/a), and larger shapes are rejected less often
        d = jnp.where(small, shape + 2 / 3, shape - 1 / 3)[None]
        normal = stored(self.normal((attempts, *shape.shape)))
        step = normal * jax.lax.rsqrt(9 * d)
        log_cube = stored(3 * jnp.log1p(jnp.maximum(step, -0.9999)))
        log_chance = normal**2 / 2 + d * (log_cube - step * (3 + step * (3 + step)))
        good = jnp.log(self.uniform((attempts - 1, *shape.shape))) < log_chance[:-1]
        chosen = log_cube[-1]
        for attempt in reversed(range(attempts - 1)):
            chosen = jnp.where(good[attempt], log_cube[attempt], chosen)
        return stored(
            jnp.log(d[0]) + chosen + jnp.where(small, jnp.log(self.uniform(shape.shape)) / shape, 0)
        )

    def key(self) -> PRNGKey:
        """A key, for a library that draws its own numbers."""
        halves = (self.uniform((2, 2)) * 2**16).astype(jnp.uint32)
        return jax.random.wrap_key_data(halves[0] << 16 | halves[1], impl="threefry2x32")

    def repeat(self, times: int, step: Callable[["Noise", T], tuple[T, Any]], carry: T) -> tuple[T, Any]:
        """Scan `step` with fresh noise each time, compiling it once. Loops do not nest."""
        if self._block is None:
            inner = Noise(self.dtype)
            carry, output = step(inner, carry)
            self.loops.append(inner.used)
            self.used += times * inner.used
            return carry, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *leaf.shape)), output)
        blocks = self.uniform((times, self.loops.pop(0)))
        return jax.lax.scan(lambda carry, block: step(Noise(self.dtype, block), carry), carry, blocks)


def with_noise(
    function: Callable[..., T], key: UInt32[Array, " 2"], turn: Any, target: Any, *arguments: Any
) -> T:
    """Call `function(noise, target, *arguments)`. Each `turn` of a key gives independent noise."""
    dtype = target.rows.y.dtype
    counter = Noise(dtype)
    jax.eval_shape(lambda *inner: function(counter, *inner), target, *arguments)
    block = stored(uniforms(key, turn, counter.used, dtype))
    return function(Noise(dtype, block, counter.loops), target, *arguments)
