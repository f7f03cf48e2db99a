"""Let a function of one chain run under a caller's mesh, without teaching its insides about meshes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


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

    return mappable
