"""Random numbers for a whole sweep, from one call of the generator.

Each call of JAX's generator takes about a second to compile, and a sweep draws in dozens of places. So a
sweep is traced against endless blocks of uniforms and normals, and then run on as many as it used.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from dppjax.numerics.densities import log1p
from dppjax.numerics.hints import stored
from dppjax.numerics.keys import uniforms
from dppjax.numerics.linalg import invert_triangular, product, transpose
from dppjax.numerics.sums import exponentials, over_rows

T = TypeVar("T")
Shape = tuple[int, ...]
_FEW_OPTIONS = 64  # whose running sum is quickest as a masked square
Words = UInt32[Array, " 2"]
Blocks = tuple[Float[Array, " uniform"], Float[Array, " normal"]]


class Noise:
    """Hands out each number of its blocks once. It lives only while a function is traced."""

    def __init__(self, uniforms: Float[Array, " uniform"], normals: Float[Array, " normal"]) -> None:
        self._blocks, self.dtype, self.used = (uniforms, normals), uniforms.dtype, [0, 0]

    def uniform(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Strictly between 0 and 1."""
        return self._take(0, shape)

    def normal(self, shape: Shape = ()) -> Float[Array, "..."]:
        return self._take(1, shape)

    def _take(self, block: int, shape: Shape) -> Float[Array, "..."]:
        start, self.used[block] = self.used[block], self.used[block] + math.prod(shape)
        return jax.lax.slice(self._blocks[block], (start,), (self.used[block],)).reshape(shape)

    @staticmethod
    def to_normal(uniform: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)

    def below_diagonal(self, stack: Shape, d: int) -> Float[Array, "*stack d d"]:
        """Strictly lower triangles of normals. Each square of them gives two."""
        count = math.prod(stack)
        squares = self.normal((-(-count // 2), d, d))
        return jnp.tril(jnp.concatenate([squares, transpose(squares)])[:count], -1).reshape(*stack, d, d)

    def matrix_normal(
        self, row_root: Float[Array, "*#stack p p"], whitener: Float[Array, "*stack d d"]
    ) -> Float[Array, "*stack p d"]:
        shape = (*whitener.shape[:-2], row_root.shape[-1], whitener.shape[-1])
        if row_root.shape[-1] == 0:
            return jnp.zeros(shape, whitener.dtype)
        return product(product(row_root, self.normal(shape)), transpose(invert_triangular(whitener)))

    def index(self, size: Any, shape: Shape = ()) -> Int[Array, "..."]:
        return jnp.minimum((self.uniform(shape) * jnp.asarray(size, self.dtype)).astype(jnp.int32), size - 1)

    def choose(self, odds: Float[Array, " option"]) -> Int[Array, ""]:
        """An index with probability proportional to `odds`."""
        if len(odds) <= _FEW_OPTIONS:
            return self._choose(odds)
        # First a stretch and then its entry, since a long running sum is slow. More stages would be
        # quicker on a CPU, but a GPU's program would then grow with the rows.
        stretches = stored(jnp.pad(odds, (0, -len(odds) % 32)).reshape(-1, 32))
        totals = over_rows(stretches, jnp.ones(32, odds.dtype))
        stretch = self._choose(totals)
        return 32 * stretch + self.choose(stretches[stretch])

    def _choose(self, odds: Float[Array, " option"]) -> Int[Array, ""]:
        if len(odds) <= _FEW_OPTIONS:
            running = jnp.where(jnp.tri(len(odds), dtype=bool), odds[None], 0).sum(-1)
        else:
            running = jnp.cumsum(odds)
        return jnp.argmax((running >= self.uniform() * running[-1]) & (odds > 0)).astype(jnp.int32)

    def choose_try(
        self, log_odds: Float[Array, " try"], free: Bool[Array, ""], given: Int[Array, ""] | int = 0
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """An index drawn by its odds, or the `given` one unless `free`; and the log of the mean odds."""
        log_odds = stored(log_odds)
        odds = jnp.exp(log_odds - (top := log_odds.max()))
        return stored(jnp.where(free, self.choose(odds), given)), top + jnp.log(odds.sum()) - math.log(
            len(odds)
        )

    def categories(self, log_odds: Float[Array, "option n"]) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        """An option for each row, and the log of the row's total odds."""
        odds, top = exponentials(log_odds)
        running = list(accumulate(odds))  # written out, this is a single pass over the rows
        threshold = self.uniform(top.shape) * running[-1]
        chosen = sum((total < threshold).astype(jnp.int32) for total in running)
        return stored(jnp.asarray(chosen)), top + jnp.log(running[-1])

    def accept(self, log_ratio: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
        """The Metropolis test. A NaN ratio is a rejection."""
        return stored(jnp.log(self.uniform(log_ratio.shape)) < log_ratio)

    def log_gamma(self, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The log of a Gamma(shape, 1) draw, by Marsaglia and Tsang's rejection method.

        A loop would wait for the unluckiest chain, so there is a fixed number of attempts, and the last is
        not tested. That changes the law by under 1e-5 in total variation as shape tends to 0, and by under
        2e-7 from shape 1 on; in float64, by under 1e-15.
        """
        attempts = 4 if self.dtype == jnp.float32 else 12
        small = shape < 2  # Gamma(a) = Gamma(a + 1)·U^(1/a), and larger shapes are rejected less often
        d = jnp.where(small, shape + 2 / 3, shape - 1 / 3)[None]
        normal = self.normal((attempts, *shape.shape))
        step = normal * jax.lax.rsqrt(9 * d)
        log_cube = 3 * log1p(jnp.maximum(step, -0.9999))
        log_chance = normal**2 / 2 + d * (log_cube - step * (3 + step * (3 + step)))
        good = jnp.log(self.uniform((attempts - 1, *shape.shape))) < log_chance[:-1]
        chosen = log_cube[-1]
        for attempt in reversed(range(attempts - 1)):
            chosen = jnp.where(good[attempt], log_cube[attempt], chosen)
        return stored(
            jnp.log(d[0]) + chosen + jnp.where(small, jnp.log(self.uniform(shape.shape)) / shape, 0)
        )

    def words(self) -> Words:
        """A key for `with_noise`."""
        halves = (self.uniform((2, 2)) * 2**16).astype(jnp.uint32)
        return halves[0] << 16 | halves[1]

    def key(self) -> PRNGKeyArray:
        """A key, for a library that draws its own numbers."""
        return jax.random.wrap_key_data(self.words(), impl="threefry2x32")

    def repeat(self, times: int, step: Callable[["Noise", T], tuple[T, Any]], carry: T) -> tuple[T, Any]:
        """Scan `step` with fresh noise each time, compiling it once."""
        if times == 1:
            carry, output = step(self, carry)
            return carry, jax.tree.map(lambda leaf: leaf[None], output)
        sizes, run, _ = _traced(step, self.dtype, carry)
        blocks = self.uniform((times, sizes[0])), self.normal((times, sizes[1]))
        return jax.lax.scan(lambda carry, blocks: run(blocks, carry), carry, blocks)


def with_noise(function: Callable[..., T], key: Words, turn: Any, *arguments: Any, dtype: Any = float) -> T:
    """Call `function(noise, *arguments)`. Each `turn` of a key gives independent noise."""
    sizes, run, _ = _traced(function, dtype := jnp.result_type(dtype), *arguments)
    block = stored(uniforms(key, turn, sum(sizes), dtype))
    return run((block, stored(Noise.to_normal(block[sizes[0] :]))), *arguments)


def _traced(function: Callable[..., T], dtype: Any, *arguments: Any) -> tuple[Shape, Callable[..., T], Any]:
    """How many uniforms and normals it needs; the function, taking such blocks; and its results' shapes."""
    noises = []

    def from_blocks(blocks: Blocks, *arguments: Any) -> T:
        noises.append(Noise(*blocks))
        return function(noises[0], *arguments)

    endless = jax.ShapeDtypeStruct((2**31 - 1,), dtype)
    closed, shapes = jax.make_jaxpr(from_blocks, return_shape=True)((endless, endless), *arguments)

    def run(*arguments: Any) -> T:
        # A block is only ever sliced, and a slice does not record the length of its source.
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return tuple(noises[0].used), run, shapes
