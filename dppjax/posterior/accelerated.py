"""The sums over rows, slots and draws that take most of the answers' time, for a machine with a GPU."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import platform

LEAST_TERMS = 2**21  # NumPy would finish fewer in the time that they take to send
BLOCK_TERMS = 2**26


class Terms(NamedTuple):
    """Linear maps from a row's features to each slot's score, category terms and whitened residuals."""

    scores: Float[Any, "slot feature draw"]
    log_factors: Float[Any, "slot feature draw"]
    residuals: Float[Any, "slot d feature draw"]  # over √2


def suits(n_terms: int) -> bool:
    return n_terms >= LEAST_TERMS and platform.form_of(platform.local_devices()[0]) != "cpu"


def log_density(terms: Terms, features: Float[np.ndarray, "row feature"]) -> Float[np.ndarray, "row draw"]:
    step = 2 ** int(np.log2(max(min(BLOCK_TERMS // terms.residuals[:, :, 0].size, len(features)), 1)))
    with platform.jax_settings(np.float64):
        placed = jax.device_put(terms)
        found = [np.asarray(_log_density(placed, block)) for block in _padded(features, step)]
    return np.concatenate(found)[: len(features)]


def sum_of_coclustering(
    terms: Terms, features: Float[np.ndarray, "row feature"]
) -> Float[np.ndarray, "row row"]:
    """Over the draws."""
    n_draws = terms.scores.shape[-1]
    step = max(BLOCK_TERMS // (len(features) * terms.residuals[..., 0, 0].size), 1)
    with platform.jax_settings(np.float64):
        parts = (
            jax.tree.map(lambda leaf, i=i: leaf[..., i : i + step], terms) for i in range(0, n_draws, step)
        )
        return np.array(sum(_coclustering(part, features) for part in parts))


def _padded(features: np.ndarray, step: int) -> Iterator[np.ndarray]:
    """Blocks of one shape, so that they share a program."""
    yield from np.pad(features, [(0, -len(features) % step), (0, 0)]).reshape(-1, step, features.shape[1])


def _log_joint(terms: Terms, features: Float[Array, "row feature"]) -> Float[Array, "slot row draw"]:
    log_weights = jax.nn.log_softmax(features @ terms.scores, axis=0)
    return log_weights + features @ terms.log_factors - ((features @ terms.residuals) ** 2).sum(axis=1)


@jax.jit
def _log_density(terms: Terms, features: Array) -> Array:
    return jax.nn.logsumexp(_log_joint(terms, features), axis=0)


@jax.jit
def _coclustering(terms: Terms, features: Array) -> Array:
    memberships = jax.nn.softmax(_log_joint(terms, features), axis=0)
    return jnp.einsum("kis,kjs->ij", memberships, memberships)
