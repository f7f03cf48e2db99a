"""How far two labellings of the same rows agree. Labels count from 0."""

import numpy as np
from jaxtyping import Float, Int

LEAST_AGREEMENT = 0.9  # of the groups that two independent sets of fits give, as an adjusted Rand index
_TINY_ENTROPY = 1e-9  # two partitions that each have a single group have no entropy to divide by

Labels = Int[np.ndarray, " row"]
Partitions = Int[np.ndarray, "draw row"]


def rand_index(one: Labels, other: Labels, counts: np.ndarray | None = None) -> float:
    """Hubert and Arabie's. scikit-learn's takes no counts, and takes a second to import."""

    def pairs(labels: np.ndarray) -> float:
        sizes = np.bincount(labels, counts)
        return float(sizes @ (sizes - 1) / 2)

    first, second, both = pairs(one), pairs(other), pairs(one * (other.max() + 1) + other)
    by_chance = first * second / max(pairs(0 * one), 1)
    return 1.0 if first == second == both else float((both - by_chance) / ((first + second) / 2 - by_chance))


def entropies(
    partitions: Partitions, labels: Labels
) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, " draw"]]:
    """For each partition beside the labels: the mean of their two entropies, and their joint one."""
    shape = len(partitions), partitions.max() + 1, labels.max() + 1
    cells = (np.arange(shape[0])[:, None] * shape[1] + partitions) * shape[2] + labels
    table = np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape) / len(labels)
    one, other, joint = (
        -(own * np.log(own + (own == 0))).reshape(len(own), -1).sum(axis=1)
        for own in (table.sum(axis=1), table.sum(axis=2), table)
    )
    return (one + other) / 2, joint


def distances(partitions: Partitions, labels: Labels) -> Float[np.ndarray, " draw"]:
    """The variation of information, divided by the joint entropy lest tiny groups seem central."""
    alone, joint = entropies(partitions, labels)
    return 2 * (joint - alone) / (joint + _TINY_ENTROPY)
