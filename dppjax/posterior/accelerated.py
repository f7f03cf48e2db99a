"""The sums over rows, slots and draws that take most of a large answer's time, for a machine with a GPU.

Work is padded to blocks of a few shapes, so that one program in the store serves many fits.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.engine.programs import Source, program
from dppjax.numerics import platform

LEAST_TERMS = 2**28  # of a whole answer. NumPy does fewer in about the seconds that a compilation takes.
BLOCK_TERMS = 2**26
BLOCK_DRAWS, SLOT_STEP = 256, 8
UNUSED = -1e300  # the score of a slot that a draw does not use


class Terms(NamedTuple):
    """Linear maps from a row's features to each slot's score, category terms and whitened residuals."""

    scores: Float[Any, "slot feature draw"]
    log_factors: Float[Any, "slot feature draw"]
    residuals: Float[Any, "slot d feature draw"]  # over √2


def suits(n_terms: int) -> bool:
    return n_terms >= LEAST_TERMS and platform.code_path_of(platform.local_devices()[0]) != "cpu"


def log_density(terms: Terms, features: Float[np.ndarray, "row feature"]) -> Float[np.ndarray, "row draw"]:
    """The first feature is 1."""
    parts = [part for part, _ in _in_blocks(terms, BLOCK_DRAWS)]
    step = _power_of_two_below(BLOCK_TERMS // parts[0].residuals[:, :, 0].size)
    rows = _padded(features, 0, step).reshape(-1, step, features.shape[1])
    found = np.block([[_run(_log_density, part, block) for part in parts] for block in rows])
    return found[: len(features), : terms.scores.shape[-1]]


def sum_of_coclustering(
    terms: Terms, features: Float[np.ndarray, "row feature"]
) -> Float[np.ndarray, "row row"]:
    """Over the draws."""
    rows = _padded(features, 0, _power_of_two_below(len(features) // 4))
    n_draws = _power_of_two_below(BLOCK_TERMS // (len(rows) * _padded(terms.residuals[..., 0, 0], 0).size))
    parts = _in_blocks(terms, min(n_draws, BLOCK_DRAWS))
    total = sum(_run(_coclustering, part, is_real, rows) for part, is_real in parts)
    return np.array(total)[: len(features), : len(features)]


def _power_of_two_below(most: int) -> int:
    return 2 ** (max(most, 1).bit_length() - 1)


def _padded(values: np.ndarray, axis: int, step: int = SLOT_STEP) -> np.ndarray:
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, -values.shape[axis] % step
    return np.pad(values, widths)


def _in_blocks(terms: Terms, n_draws: int) -> Iterator[tuple[Terms, np.ndarray]]:
    """With whether each draw is a real one."""
    padded = Terms(*(_padded(_padded(leaf, 0), -1, n_draws) for leaf in terms))
    padded.scores[len(terms.scores) :, 0] = UNUSED
    for first in range(0, padded.scores.shape[-1], n_draws):
        is_real = np.arange(first, first + n_draws) < terms.scores.shape[-1]
        yield Terms(*(leaf[..., first : first + n_draws] for leaf in padded)), is_real


def run_each(function: Callable[..., Array], calls: list[tuple[Any, ...]], dtype: Any) -> list[np.ndarray]:
    """With arguments that all have the same shapes."""
    with platform.jax_settings(dtype), jax.default_device(platform.local_devices()[0]):
        compiled = program(Source(function), calls[0])
        return [np.asarray(compiled(*arguments)) for arguments in calls]


def _run(function: Callable[..., Array], *arguments: Any) -> np.ndarray:
    return run_each(function, [arguments], np.float64)[0]


def _log_joint(terms: Terms, features: Float[Array, "row feature"]) -> Float[Array, "slot row draw"]:
    log_weights = jax.nn.log_softmax(features @ terms.scores, axis=0)
    return log_weights + features @ terms.log_factors - ((features @ terms.residuals) ** 2).sum(axis=1)


def _log_density(terms: Terms, features: Array) -> Array:
    return jax.nn.logsumexp(_log_joint(terms, features), axis=0)


def _coclustering(terms: Terms, is_real: Array, features: Array) -> Array:
    memberships = jax.nn.softmax(_log_joint(terms, features), axis=0) * is_real
    return jnp.einsum("kis,kjs->ij", memberships, memberships)
