"""The density that users call: the sampler's value, with the derivatives of the smooth kernel."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.dpp.repulsion import Repulsion
from dppjax.dpp.smooth import GridKernel, Parameters, SmoothKernel
from dppjax.dpp.spectra import Kernel, log_expm1
from dppjax.numerics.derivatives import in_float64, with_derivatives_of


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
