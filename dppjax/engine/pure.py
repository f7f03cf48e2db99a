"""One chain as a pair of pure functions, for users who write their own loops."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine.draws import in_user_units
from dppjax.engine.start import starts
from dppjax.moves.sweep import sweep
from dppjax.numerics import platform
from dppjax.numerics.code_paths import tracing_for
from dppjax.numerics.keys import STARTS, derive, two_words
from dppjax.numerics.noise import with_noise
from dppjax.parts.state import Scales, State
from dppjax.parts.target import Target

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


class Info(NamedTuple):
    """One draw in the data's units. Unused slots have log weight -inf, and may lie anywhere.

    With u = x less its mean (or x itself if `standardize=False`), the weights are
    softmax(log_weights + weight_slopes · u) and the means are locations + u · slopes. For local weights
    that is a trend, and `local_slopes` has the exact coefficients, of the terms in docs/sampler.md.
    """

    n_components: Int[Array, ""]
    n_clusters: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    log_weights: Float[Array, " slot"]
    weight_slopes: Float[Array, "slot covariate"]
    locations: Float[Array, "slot d"]
    slopes: Float[Array, "slot covariate d"]
    covariances: Float[Array, "slot d d"]
    hyperparameters: dict[str, Float[Array, "..."]]
    acceptance: dict[str, Float[Array, " 2"]]  # by move: accepted and tried in this sweep
    at_capacity: Bool[Array, ""]  # if this is ever true, build the sampler again with a larger capacity
    category_shares: Float[Array, "slot level"]  # the levels of each categorical response in turn
    local_slopes: Float[Array, "slot term"]  # none unless the weights are local


def init_and_step(
    target: Target, scales: Scales, capacity: int, n_warmup: int
) -> tuple[Callable[[PRNGKeyArray], State], Callable[[PRNGKeyArray, State], tuple[State, Info]]]:
    path = platform.code_path_of(platform.local_devices()[0])

    points = starts(target, derive(0, STARTS, 0, N_STARTS), capacity)

    def init(key: UInt32[Array, " 2"]) -> State:
        """One of as many points as `run_chains` starts from, with weights of its own."""
        state = jax.tree.map(lambda own: jnp.asarray(own)[key[1] % N_STARTS], points)
        logits, own = state.components.logits, jax.random.wrap_key_data(key, impl="threefry2x32")
        return state.with_components(logits=logits + jax.random.uniform(own, logits.shape, logits.dtype) / 2)

    def step(key: UInt32[Array, " 2"], state: State) -> tuple[State, Info]:
        with platform.jax_settings(target.units.y.dtype), tracing_for(path):
            state, report = with_noise(sweep, key, state.sweeps, target, state, n_warmup)
            draw = in_user_units(report.snapshot, target.family, scales, jnp)
            slopes, trends = draw["weight_slopes"], scales.weight_trends
            draw["local_slopes"] = slopes[:, :0] if trends is None else slopes
            draw["weight_slopes"] = slopes if trends is None else (slopes[..., None] * trends).sum(-2)
            none, own = slopes[:, :0], draw.pop("parameters")  # what the model lacks has no entries
            draw |= {name: own.get(name, none) for name in ("locations", "category_shares")}
            draw |= {name: own.get(name, none[..., None][..., :0]) for name in ("slopes", "covariances")}
            return state, Info(**draw, acceptance=report.tally, at_capacity=report.full)

    first, then = (on_any_mesh(jax.jit(function)) for function in (init, step))
    return jax.jit(lambda key: first(two_words(key))), jax.jit(lambda key, state: then(two_words(key), state))
