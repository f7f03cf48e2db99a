"""The posterior of the partition of some rows: co-clustering probabilities, and sampled labels."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from dppjax.data import View
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.posterior.arrays import blocks, sample_slots
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import Budget

MAX_ROWS = 5000
TINY_SHARE = 0.02  # a cluster is tiny if it holds one row, or at most this share of the rows
_TINY_BUDGET = Budget(fewest=100, most=4000, terms=5e7)


def coclustering(
    mixture: Mixture, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "row row"]:
    """The mean over draws of Σ_k P(z_i = k) P(z_j = k), which is free of the noise of sampled labels."""
    total = np.zeros((len(y), len(y)))
    for _, piece in mixture.pieces:
        for draws in blocks(piece.n_draws, len(y) * piece.size // piece.n_draws):
            memberships = piece.select(np.arange(draws.start, draws.stop)).memberships(y, x)
            by_row = memberships.swapaxes(0, 1).reshape(len(y), -1)
            total += by_row @ by_row.T
    total /= mixture.n_draws
    np.fill_diagonal(total, 1)
    return np.minimum(total, 1, out=total)


def sample_labels(
    mixture: Mixture, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]
) -> Int[np.ndarray, "draw row"]:
    """One partition from each draw. The seed is fixed, so that a fit always gives the same answers."""
    generator = np.random.default_rng(0)
    labels = np.empty((mixture.n_draws, len(y)), np.int16)
    for rows, draws, piece in mixture.tiles_of(y):
        memberships = piece.memberships(y[rows], x[rows])
        labels[draws, rows] = sample_slots(memberships, generator.random(memberships.shape[1:])).T
    return labels


def chosen_rows(view: View, rows: ArrayLike | None) -> Int[np.ndarray, " chosen"]:
    """Positions among the rows as given, few enough for a square matrix."""
    positions = np.arange(len(view.data.kept))
    if rows is not None:
        try:
            positions = positions[rows if isinstance(rows, slice) else np.asarray(rows)]
        except (IndexError, ValueError):
            positions = positions[:0]
        if positions.ndim != 1 or not len(positions):
            raise InputError(
                f"rows must be a list of positions from 0 to {len(view.data.kept) - 1}, or a mask of length "
                f"{len(view.data.kept)}, that picks at least one row."
            )
    if len(positions) > MAX_ROWS:
        raise InputError(
            f"The co-clustering matrix of {len(positions):,} rows would take "
            f"{len(positions) ** 2 * 8e-9:.1f} GB; the limit is {MAX_ROWS:,} rows. "
            "Choose some with rows=, or use partition() and certainty()."
        )
    return positions


def mean_tiny_clusters(run: Run) -> float:
    """The posterior mean number of tiny clusters, from labels redrawn under each draw."""
    view, generator = run.view, np.random.default_rng(0)
    mixture = _TINY_BUDGET.mixture(run, None)
    sizes = np.zeros((mixture.n_slots, mixture.n_draws), int)
    for rows, draws, piece in mixture.tiles_of(view.seen):
        memberships = np.moveaxis(piece.memberships(view.seen[rows], view.x[rows]), 0, -1)
        sizes[: piece.n_slots, draws] += generator.multinomial(view.counts[rows, None], memberships).sum(0).T
    return float(((sizes > 0) & (sizes <= max(1, TINY_SHARE * view.total))).sum(axis=0).mean())
