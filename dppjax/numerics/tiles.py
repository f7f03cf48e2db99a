"""Loops over long arrays of rows, a tile at a time, whose lengths are not compiled in."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics.code_paths import for_gpu
from dppjax.numerics.hints import stored
from dppjax.numerics.linalg import product

T = TypeVar("T")

N_WIDTHS, NARROWEST = 4, 6  # of the slots that a pass may cover. Each is compiled.
_STRETCH = 32


@jax.custom_batching.custom_vmap
def most(count: Int[Array, ""]) -> Int[Array, ""]:
    """The largest of all chains' counts, since a loop or branch that they differ in copies its arrays."""
    return count


@most.def_vmap
def _most_of_batch(_: int, mapped: list[bool], counts: Array) -> tuple[Array, bool]:
    return most(counts.max(0) if mapped[0] else counts), False


def as_type(tree: T, dtype: Any) -> T:
    """Its floats in that type."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )


def rounded(tree: T, dtype: Any) -> T:
    """Its floats at the values that they would have in that type."""
    info = jnp.finfo(dtype)
    return jax.tree.map(lambda leaf: lax.reduce_precision(leaf, info.nexp, info.nmant), tree)


def cut(tree: T, first: Int[Array, ""] | int, size: int) -> T:
    """Some rows of each array. One with a single row stands for all, and stays."""

    def of(leaf: Array) -> Array:
        if leaf.shape[-1] == 1:
            return leaf
        return stored(lax.dynamic_slice_in_dim(leaf, first, size, -1, allow_negative_indices=False))

    return jax.tree.map(of, tree)


def fold_tiles(
    step: Callable[[Int[Array, ""]], tuple[Any, Any]],
    n_rows: Int[Array, ""],
    size: int,
    room: int,
    into: Any = None,
) -> tuple[Any, Any]:
    """Call `step(first row)` for each tile. Its first results are added up, in the widest floats.

    Its second results are arrays over the tile, which are written `into` longer ones, or else into zeros.
    A single tile is always taken, so a step must not rely on being left out.
    """
    step, wide = jax.jit(step), jnp.result_type(float)  # so that the shapes and the loop share one trace
    if size == room:  # a loop would only make a GPU wait
        sums, by_row = step(np.int32(0))
        return as_type(sums, wide), by_row
    sums, by_row = jax.eval_shape(step, np.int32(0))
    if into is None:
        into = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], room), leaf.dtype), by_row)

    def add(tile: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        sums, by_row = step(tile * size)
        written = jax.tree.map(partial(_put, first=tile * size), carry[1], stored(by_row))
        return jax.tree.map(jnp.add, carry[0], as_type(sums, wide)), written

    n_tiles = _n_tiles(n_rows, size)
    return lax.fori_loop(np.int32(0), n_tiles, add, (as_type(jax.tree.map(jnp.zeros_like, sums), wide), into))


def chosen_first(
    chosen: Bool[Array, " n"], n_rows: Int[Array, ""], size: int
) -> tuple[Callable[[Array], Array], Int[Array, ""]]:
    """A tile of the chosen rows' places, as a function of its first rank; and their number.

    They are among the first `n_rows`, and the last row stands for any that are lacking. A CPU searches, since
    it would scatter one row to a call.
    """
    n = len(chosen)
    if for_gpu():
        places, running = jnp.arange(n, dtype=jnp.int32), jnp.cumsum(chosen, dtype=jnp.int32)
        ranks = jnp.where(chosen, running - 1, n + places)
        found = jnp.full_like(places, n - 1).at[ranks].set(places, mode="drop", unique_indices=True)
        return lambda first: cut(found, first, size), running[-1]

    def count(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = carry[1] + _running_count(cut(chosen, tile * size, size))
        return _put(carry[0], own, tile * size), own[-1]

    n_tiles = _n_tiles(n_rows, size)
    running, total = lax.fori_loop(np.int32(0), n_tiles, count, (jnp.full(n, n, jnp.int32), np.int32(0)))
    n_turns = 32 - lax.clz(n_tiles * size)

    def search(first: Int[Array, ""]) -> Int[Array, " size"]:
        ranks = first + jnp.arange(size, dtype=jnp.int32)

        def halve(turn: Array, below: Array) -> Array:
            tried = jnp.minimum(below + (np.int32(1) << n_turns - 1 - turn), n - 1)
            counts = running.at[tried - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.where(counts <= ranks, tried, below)

        return jnp.where(ranks < total, lax.fori_loop(np.int32(0), n_turns, halve, 0 * ranks), n - 1)

    return search, total


def _running_count(chosen: Bool[Array, " size"]) -> Int[Array, " size"]:
    """By products, since XLA's own running sum is scalar."""
    width = math.gcd(len(chosen), _STRETCH)
    stretches = chosen.astype(jnp.float32).reshape(-1, width)
    within = stored(product(stretches, jnp.asarray(np.tri(width, dtype=np.float32).T)))
    before = jnp.where(np.tri(len(within), k=-1, dtype=bool), within[None, :, -1], 0).sum(1)
    return (within + stored(before)[:, None]).astype(jnp.int32).ravel()


def _put(whole: Array, part: Array, first: Int[Array, ""]) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, first, -1, allow_negative_indices=False)


def followed_by_zeros(tile: Array, room: int) -> Array:
    """XLA's own padding is scalar."""
    return _put(jnp.zeros((*tile.shape[:-1], room), tile.dtype), stored(tile), stored(jnp.int32(0)))


def lowest(
    values: Float[Array, " n"], present: Float[Array, " n"], n_rows: Int[Array, ""], size: int
) -> Int[Array, " size"]:
    """For each place in a tile, the present row that has the lowest value there. If none has, the first."""
    places = jnp.arange(size, dtype=jnp.int32)
    if for_gpu():
        by_tile = jnp.where(present > 0, values, jnp.inf).reshape(-1, size)
        return lax.argmin(by_tile, 0, jnp.int32) * size + places

    def compare(tile: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        own, counts = cut((values, present), tile * size, size)
        is_lower = (counts > 0) & (own < best[0])
        return jnp.where(is_lower, own, best[0]), jnp.where(is_lower, tile * size + places, best[1])

    start = jnp.full(size, jnp.inf, values.dtype), places
    return lax.fori_loop(np.int32(0), _n_tiles(n_rows, size), compare, start)[1]


def _n_tiles(n_rows: Int[Array, ""], size: int) -> Int[Array, ""]:
    return most(lax.div(n_rows.astype(jnp.int32) + (size - 1), np.int32(size)))


def in_use_first(in_use: Bool[Array, " slot"]) -> Int[Array, " slot"]:
    """The slots in that order, and otherwise in their own. XLA's sort is a slow call for so few."""
    slots = jnp.arange(len(in_use), dtype=jnp.int32)
    keys = jnp.where(in_use, slots, len(slots) + slots)
    ranks = (keys < keys[:, None]).sum(1, dtype=jnp.int32)
    return jnp.where(ranks == slots[:, None], slots, 0).sum(1, dtype=jnp.int32)


def narrowed(in_use: Bool[Array, " slot"], function: Callable[[int], T]) -> T:
    """`function(width)`, for one of a few widths that leaves out no slot in use."""
    n_slots = len(in_use)
    widths = sorted(
        {min(max(-(-n_slots * part // N_WIDTHS), NARROWEST), n_slots) for part in range(1, N_WIDTHS + 1)}
    )
    needed = most(jnp.where(in_use, np.arange(1, n_slots + 1, dtype=np.int32), 0).max())
    branch = (needed > np.array(widths, np.int32)).sum(dtype=jnp.int32)
    return lax.switch(branch, [partial(function, width) for width in widths])


def widened(tree: T, n_slots: int) -> T:
    """With zeros for the slots that a width left out."""
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, n_slots - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), tree
    )
