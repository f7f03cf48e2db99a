"""The density that users call: the sampler's value, with the derivatives of the smooth kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from dppjax.dpp.repulsion import Repulsion
from dppjax.dpp.smooth import GridKernel, Parameters, SmoothKernel
from dppjax.dpp.spectra import Kernel, log_expm1
from dppjax.numerics.platform import jax_settings


def in_float64(function: Callable[..., Array]) -> Callable[..., Array]:
    """The result has the type of the first argument. It can be mapped, but not differentiated."""

    @jax.custom_batching.custom_vmap
    def narrow(*arrays: Array) -> Array:
        with jax_settings(np.float64):
            wide = (own if own.dtype == bool else lax.convert_element_type(own, np.float64) for own in arrays)
            return lax.convert_element_type(function(*wide), arrays[0].dtype)

    @narrow.def_vmap
    def mapped(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = tuple(0 if own else None for own in is_mapped)
        return in_float64(jax.vmap(function, axes, axis_size=size))(*arrays), True

    return narrow


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(
    function: Callable[..., Array], value: Float[Array, "*shape"], arguments: tuple[Array, ...]
) -> Float[Array, "*shape"]:
    """`value`, which stands for `function(*arguments)`, with that function's derivatives of every order.

    They are 0 where the value is not finite. JAX batches and transposes a computation after it was traced,
    when 64 bits may be off again. So each is taken whole, in float64, and JAX sees only its product with the
    tangents.
    """
    return value


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _tangent(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, arguments), (_, changes) = primals, tangents
    moved = tuple(index for index, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    if not moved:
        return value, jnp.zeros_like(value)

    def jacobian(*arguments: Array) -> Float[Array, "*shape moved"]:
        blocks = jax.jacrev(function, moved)(*arguments)
        return jnp.concatenate([block.reshape(*value.shape, -1) for block in blocks], axis=-1)

    slopes = with_derivatives_of(jacobian, in_float64(jacobian)(*lax.stop_gradient(arguments)), arguments)
    slopes = jnp.where(jnp.isfinite(value)[..., None], slopes, 0)
    change = jnp.concatenate([changes[index].ravel() for index in moved])
    tangent = jnp.matmul(slopes, change, precision="highest")
    return with_derivatives_of(function, value, arguments), tangent


class Process(NamedTuple):
    """One DPP, whose numbers may be traced."""

    repulsion: Repulsion
    excess: Float[Any, ""]  # which gives ρ
    parameters: dict[str, Any]
    exists: Bool[Any, ""]  # traced parameters cannot be checked beforehand


@partial(jax.jit, static_argnums=(0, 1))
def log_det(
    smooth: SmoothKernel,
    normalised: bool,
    process: Process,
    points: Float[Array, "capacity d"],
    mask: Bool[Array, " capacity"],
) -> Float[Array, ""]:
    """log det C, less log(e^D - 1) if `normalised`."""

    def cast(leaf: Array) -> Array:
        return leaf.astype(points.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    process = jax.tree.map(cast, process)
    repulsion, excess = lax.stop_gradient((process.repulsion, process.excess))
    kernel = repulsion.kernel(excess, 0)
    value = repulsion.log_det(kernel, lax.stop_gradient(points), mask)
    value = value - kernel.log_normaliser if normalised else value
    value = jnp.where(process.exists & jnp.isfinite(value), value, -jnp.inf)
    names = tuple(process.parameters)

    def plain(points: Array, mask: Array, *values: Array) -> Array:
        parameters = dict(zip(names, values, strict=True))
        total = smooth.log_pivots(parameters, points, mask).sum()
        return total - log_expm1(smooth.log_normaliser(parameters)) if normalised else total

    return with_derivatives_of(plain, value, (points, mask, *process.parameters.values()))


@partial(jax.jit, static_argnums=0)
def tabulate(smooth: GridKernel, parameters: Parameters) -> Kernel:
    """The sampler's table for traced parameters, with one row. It passes no derivative on."""

    def row(*values: Array) -> Array:
        own = dict(zip(parameters, values, strict=True))
        return jnp.append(smooth.weights(own), log_expm1(smooth.log_normaliser(own)))

    table = in_float64(row)(*lax.stop_gradient(list(parameters.values())))[None]
    return Kernel(table[:, :-1], table[:, -1])
