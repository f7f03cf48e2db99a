"""Sums over components and rows, written so that XLA's CPU backend vectorises them.

Its own reductions take one element at a time.
"""

import math
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics.code_paths import for_gpu, sums_fuse
from dppjax.numerics.hints import apart, stored

FLOOR = -1e30
"""Stands for log 0 where -inf would turn a difference or a gradient into NaN."""

# Terms. Written out, a sum needs no kernel of its own, but each term takes time to compile.
_SHORT_ON_GPU = 6


def larger(first: Float[Array, "*#shape"], second: Float[Array, "*#shape"] | float) -> Float[Array, "*shape"]:
    """One instruction, where `jnp.maximum` takes several. A NaN is kept only if it is the first."""
    return jnp.where(first < second, second, first)


def smaller(
    first: Float[Array, "*#shape"], second: Float[Array, "*#shape"] | float
) -> Float[Array, "*shape"]:
    return jnp.where(first > second, second, first)


def bounded_exp(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For odds that are about 1 where they matter. None is 0, and their sum is finite."""
    return jnp.exp(smaller(larger(values, -40.0), 40.0))


def rough_log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Within 0.001, from a float's exponent and a cubic in its mantissa, for values above 1e-37."""
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    part = (bits & (2**23 - 1)).astype(values.dtype) * 2.0**-23
    octaves = (bits - (127 << 23)).astype(values.dtype) * 2.0**-23
    return math.log(2) * (octaves + part * (1 - part) * (0.4229 - 0.1592 * part))


def masked(
    active: Bool[Array, " term"], values: Float[Array, "term *rest"], fill: float = FLOOR
) -> Float[Array, "term *rest"]:
    return jnp.where(jax.lax.expand_dims(stored(active), range(1, values.ndim)), values, fill)


def over_rows(values: Float[Array, "*stack #n"], present: Float[Array, " n"]) -> Float[Array, "*stack"]:
    if values.shape[-1] == 1:
        return values[..., 0] * present.sum()
    return stored((values * present).sum(-1)) if sums_fuse() else stored(values) @ present


def fold(
    operation: Callable[[Array, Array], Array], values: Float[Array, "term *rest"]
) -> Float[Array, "*rest"]:
    """Reduce the first axis: by halves, or on a GPU by XLA's own reduction. It is a sum or `larger`."""
    if for_gpu() and len(values) > _SHORT_ON_GPU:
        return apart(values.max(0)) if operation is larger else values.sum(0)
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    folded = fold(operation, operation(values[:half], values[half : 2 * half]))
    return operation(folded, values[-1]) if len(values) % 2 else folded


def highest(values: Float[Array, "term n"], count: int) -> Int[Array, "count n"]:
    """The places of the largest few along the first axis."""
    places, left, chosen = jnp.arange(len(values), dtype=values.dtype)[:, None], stored(values), []
    for _ in range(count):
        chosen.append(stored(fold(larger, jnp.where(left == stored(fold(larger, left)), places, 0))))
        left = stored(jnp.where(places == chosen[-1], -jnp.inf, left))
    return jnp.stack(chosen).astype(jnp.int32)


def short_sum(values: Array, axis: int = -1) -> Array:
    """A few terms that are written out fuse with their neighbours, and let the loop around them vectorise."""
    if not 0 < values.shape[axis] <= (_SHORT_ON_GPU if for_gpu() else 3):
        return values.sum(axis)
    terms = (jax.lax.slice_in_dim(values, i, i + 1, axis=axis) for i in range(values.shape[axis]))
    return jax.lax.squeeze(reduce(jax.lax.add, terms), [axis])


def exponentials(
    values: Float[Array, "term *rest"],
) -> tuple[Float[Array, "term *rest"], Float[Array, "*rest"]]:
    """exp(values - top), and top, the largest along the first axis."""
    if values[0].size <= 1 and not for_gpu():
        return jnp.exp(values - values.max(0)), values.max(0)
    values = stored(values)
    top = stored(fold(larger, values))
    return stored(jnp.exp(values - top)), top


def total(terms: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    return terms.sum(0) if terms[0].size <= 1 and not for_gpu() else stored(fold(jax.lax.add, terms))


def softmax(values: Float[Array, " term"]) -> Float[Array, " term"]:
    terms, _ = exponentials(values)
    return terms / apart(total(terms))


@jax.custom_jvp
def log_sum_exp(values: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    """Over the first axis. Leave terms out by setting them to FLOOR."""
    terms, top = exponentials(values)
    return stored((top + jnp.log(total(terms)))[None])[0]  # in another shape than `top` was stored in


@log_sum_exp.defjvp
def _log_sum_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    terms, top = exponentials(primals[0])
    whole = total(terms)
    return top + jnp.log(whole), (terms * stored(1 / whole) * tangents[0]).sum(0)


def log_add(terms: list[Float[Array, "*#shape"]]) -> Float[Array, "*shape"]:
    """log Σ exp over a short list. The largest term is sorted out, which saves its exponential."""
    top, others = terms[0], []
    for term in terms[1:]:
        others.append(smaller(term, top))
        top = larger(top, term)
    return top + jnp.log(sum(jnp.exp(other - top) for other in others) + 1) if others else top


def log_ratio(
    terms: list[Float[Array, "*#stack n"]], others: list[Float[Array, "*#stack n"]], rough: bool = False
) -> Float[Array, "*stack n"]:
    """log (Σ exp(terms) / Σ exp(others)). A `rough` answer is within 0.07."""
    reference = stored(log_add(others))
    return rough_log_ratio(terms, reference) if rough else log_add(terms) - reference


def shares_beside(
    terms: Float[Array, "term n"], others: list[Float[Array, "#term n"]]
) -> Float[Array, "term n"]:
    """exp(terms) / (exp(terms) + Σ exp(others))."""
    return stored(jnp.exp(terms - log_add([*stored(others), terms])))


def rough_log_ratio(
    terms: list[Float[Array, "*#stack n"]], reference: Float[Array, "*#stack n"]
) -> Float[Array, "*stack n"]:
    """log Σ exp(terms) - reference to within 0.07, if that lies within ±80, at a fraction of the cost.

    Read as an integer, a float is a piecewise linear function of its logarithm. Each row gets another phase
    of that saw-tooth, so that the errors mostly cancel in a sum over rows.
    """
    single, octave = jnp.float32, 2.0**15
    phase = (jnp.arange(reference.shape[-1], dtype=single) * ((math.sqrt(5) - 1) / 2)) % 1
    # From 2²³ on, the low bits of a float32 count whole numbers.
    origin = stored(2.0**23 + octave * (127 - phase) - reference.astype(single) * (octave / math.log(2)))

    def exp(term: Array) -> Array:
        count = term.astype(single) * (octave / math.log(2)) + origin
        count = smaller(larger(count, 2.0**23 + octave), 2.0**23 + 250 * octave)
        return jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(count, jnp.int32) << 8, single)

    bits = jax.lax.bitcast_convert_type(sum(map(exp, terms[1:]), stored(exp(terms[0]))), jnp.int32)
    log_ratio = bits.astype(single) * (math.log(2) / 2**23) + stored((phase - 127) * math.log(2))
    return log_ratio.astype(reference.dtype)
