"""Let a function of one chain run under a caller's mesh, without teaching its insides about meshes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

T = TypeVar("T")

# Under `shard_map` a type says whether a value varies between devices, and a loop that starts from a constant
# breaks that rule. This identity drops the mark, which is put back on the results.
_unmark = Primitive("dppjax_unmark")
_unmark.def_impl(lambda value: value)
_unmark.def_abstract_eval(
    lambda value: jax.core.ShapedArray(value.shape, value.dtype, sharding=value.sharding)
)
mlir.register_lowering(_unmark, lambda _, value: [value])
batching.defvectorized(_unmark)


def on_any_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Chains never talk to each other, so each device can run its own with no check of types."""

    @jax.custom_batching.custom_vmap
    def mappable(*arguments: Any) -> T:
        return function(*arguments)

    @mappable.def_vmap
    def over_chains(size: int, mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        run = jax.vmap(function, axes)
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(mapped), strict=True)
        shardings = [jax.typeof(leaf).sharding for leaf, is_mapped in pairs if is_mapped]
        if sharding := next((own for own in shardings if own.spec[0] is not None), None):
            spec = PartitionSpec(sharding.spec[0])
            specs = jax.tree.map(lambda is_mapped: spec if is_mapped else PartitionSpec(), tuple(mapped))
            results = jax.shard_map(run, mesh=sharding.mesh, in_specs=specs, out_specs=spec, check_vma=False)(
                *arguments
            )
        else:
            results = on_any_mesh(run)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def call(*arguments: Any) -> T:
        varying = tuple(
            {axis for leaf in jax.tree.leaves(arguments) for axis in jax.typeof(leaf).mat.varying}
        )
        if not varying:
            return mappable(*arguments)
        results = mappable(*jax.tree.map(_unmark.bind, arguments))
        return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, varying, to="varying"), results)

    return call
