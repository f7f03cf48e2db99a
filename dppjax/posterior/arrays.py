"""Sums of log terms, the probabilities and draws that they give, and blocks that bound their memory."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

# exp is many times slower where it underflows. Beside a term of 1, exp(-300) is nothing; so is its square.
LOG_FLOOR = -300.0
TINY = 1e-300  # added to a probability that may be 0, so that its log is finite
BLOCK_SIZE = 2**22
"""The most numbers in an array over rows and draws."""

TILE_SIZE = 2**17
"""The most numbers in a temporary array, so that it stays in the cache."""


def exponentiate(log_terms: Float[np.ndarray, "slot ..."]) -> Float[np.ndarray, "..."]:
    """Replace log terms, in place, by the terms over their largest; return the log of that largest."""
    peak = log_terms.max(axis=0)
    log_terms -= peak
    np.exp(np.maximum(log_terms, LOG_FLOOR, out=log_terms), out=log_terms)
    return peak


def log_sum(log_terms: Float[np.ndarray, "slot ..."]) -> Float[np.ndarray, "..."]:
    """The log of the sum over the first axis. It overwrites its argument, for speed."""
    peak = exponentiate(log_terms)
    return peak + np.log(log_terms.sum(axis=0))


def log_mean(log_terms: Float[np.ndarray, "row draw"]) -> Float[np.ndarray, " row"]:
    """The log of the mean over draws. It overwrites its argument, for speed."""
    return log_sum(log_terms.T) - np.log(log_terms.shape[1])


def softmax(log_terms: Float[np.ndarray, "slot ..."]) -> Float[np.ndarray, "slot ..."]:
    """Probabilities along the first axis. It overwrites its argument, for speed."""
    exponentiate(log_terms)
    log_terms *= 1 / log_terms.sum(axis=0)
    return log_terms


def sample_slots(
    probabilities: Float[np.ndarray, "slot #row draw"], uniforms: Float[np.ndarray, "row draw"]
) -> Int[np.ndarray, "row draw"]:
    """Turn uniforms into slots by the inverse CDF."""
    cumulative = probabilities.cumsum(axis=0)
    return (cumulative < uniforms * cumulative[-1]).sum(axis=0)


def draw_level(
    shares: Float[np.ndarray, "*stack level"], uniforms: Float[np.ndarray, "*stack"]
) -> Int[np.ndarray, "*stack"]:
    """Turn uniforms into levels of a category by the inverse CDF. The shares need not add up to 1."""
    running = shares.cumsum(axis=-1)
    return (running[..., :-1] < uniforms[..., None] * running[..., -1:]).sum(axis=-1)


def blocks(length: int, width: int, size: int = BLOCK_SIZE) -> Iterator[slice]:
    """Cut range(length) into slices that hold about `size` numbers, at `width` numbers an item."""
    step = max(1, size // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
