"""Sums over components, written so that XLA's CPU backend vectorises them.

Its own reductions take one element at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.fusion import stored

FLOOR = -1e30
"""Stands for log 0 where -inf would turn a difference or a gradient into NaN."""


def fold(
    operation: Callable[[Array, Array], Array], values: Float[Array, "term *rest"]
) -> Float[Array, "*rest"]:
    """Reduce the first axis by halves."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    folded = fold(operation, operation(values[:half], values[half : 2 * half]))
    return operation(folded, values[-1]) if len(values) % 2 else folded


def exponentials(
    values: Float[Array, "term *rest"],
) -> tuple[Float[Array, "term *rest"], Float[Array, "*rest"]]:
    """exp(values - top), and top, the largest along the first axis."""
    if values[0].size <= 1:
        return jnp.exp(values - values.max(0)), values.max(0)
    values = stored(values)
    top = stored(fold(jax.lax.max, values))
    return stored(jnp.exp(values - top)), top


def total(terms: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    return terms.sum(0) if terms[0].size <= 1 else stored(fold(jax.lax.add, terms))


@jax.custom_jvp
def log_sum_exp(values: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    """Over the first axis. Leave terms out by setting them to FLOOR."""
    terms, top = exponentials(values)
    return stored(top + jnp.log(total(terms)))


@log_sum_exp.defjvp
def _log_sum_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    terms, top = exponentials(primals[0])
    whole = total(terms)
    return top + jnp.log(whole), (terms * stored(1 / whole) * tangents[0]).sum(0)


def log_add(terms: list[Float[Array, "*#shape"]]) -> Float[Array, "*shape"]:
    """log Σ exp over a short list. The largest term is sorted out, which saves its exponential."""
    top, others = terms[0], []
    for term in terms[1:]:
        others.append(jnp.minimum(top, term))
        top = jnp.maximum(top, term)
    return top + jnp.log(sum(jnp.exp(other - top) for other in others) + 1) if others else top
