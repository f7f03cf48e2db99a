"""Match each draw's components to a fixed partition's clusters. Overlaps count shared rows."""

import numpy as np
from jaxtyping import Bool, Float

Overlaps = Float[np.ndarray, "draw own fixed"]


def stands_for(overlaps: Overlaps) -> Bool[np.ndarray, "draw own fixed"]:
    """A draw's set stands for the one that holds most of its rows."""
    return overlaps.argmax(axis=2, keepdims=True) == np.arange(overlaps.shape[2])


def is_largest_part(overlaps: Overlaps) -> Bool[np.ndarray, "draw own fixed"]:
    """Whether a draw's set is the one that holds most of a fixed set's rows."""
    return stands_for(overlaps.mT).mT
