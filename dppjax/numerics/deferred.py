"""For a caller's own `jit`, whose platform is known only when it compiles. The code path is chosen then."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from dppjax.machine import collector_paused
from dppjax.numerics.code_paths import tracing_for

T = TypeVar("T")

# `jax.lax.platform_dependent` would trace every path, and trace each again for each `vmap` around it.
_either = Primitive("dppjax_either")
_either.multiple_results = True


def on_either(function: Callable[..., T]) -> Callable[..., T]:
    """The function on the code path of the platform that it is compiled for. It cannot be differentiated."""

    @cache
    def traced(path: str, structure: Any, shapes: tuple[Any, ...]) -> tuple[Any, Any]:
        with tracing_for(path), collector_paused():
            # A new function each time, since JAX remembers traces and knows nothing of code paths.
            return jax.make_jaxpr(partial(function), return_shape=True)(*structure.unflatten(shapes))

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

        def run(path: str, *leaves: Any) -> list[Any]:
            closed, _ = traced(path, structure, shapes)
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)

        results, layout = jax.tree.flatten(traced(_likely_path(), structure, shapes)[1])
        described = tuple((leaf.shape, leaf.dtype) for leaf in results)
        return jax.tree.unflatten(layout, _either.bind(*leaves, run=run, results=described))

    return call


def _likely_path() -> str:
    """Any path has the right shapes, and this one's trace will probably serve again."""
    return "cpu" if jax.default_backend() == "cpu" else "gpu"


def _mapped(leaves: Any, axes: Any, *, run: Any, results: Any) -> tuple[Any, list[int]]:
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)

    def run_all(path: str, *leaves: Any) -> list[Any]:
        return jax.vmap(partial(run, path), tuple(axes))(*leaves)

    stacked = tuple(((size, *shape), dtype) for shape, dtype in results)
    return _either.bind(*leaves, run=run_all, results=stacked), [0] * len(results)


def _lowered(path: str, context: Any, *leaves: Any, run: Any, results: Any) -> Any:
    with collector_paused():
        return mlir.lower_fun(partial(run, path))(context, *leaves)


_either.def_impl(lambda *leaves, run, results: run(_likely_path(), *leaves))
_either.def_abstract_eval(lambda *_, run, results: [jax.core.ShapedArray(*result) for result in results])
batching.primitive_batchers[_either] = _mapped
mlir.register_lowering(_either, partial(_lowered, "cpu"), platform="cpu")
mlir.register_lowering(_either, partial(_lowered, "gpu"))
