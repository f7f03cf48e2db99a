"""Random draws of rows' categories and true values, given the component that each row comes from."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Seen
from dppjax.posterior.chances import draw_level
from dppjax.posterior.hidden import AtRows
from dppjax.posterior.mixture_parameters import MixtureParameters
from dppjax.posterior.subsets import TILE_SIZE, blocks

Index = Int[np.ndarray, "copy row"]


def completed(
    draw: MixtureParameters,
    seen: Seen,
    x: Float[np.ndarray, "row covariate"],
    labels: Int[np.ndarray, " row"],
    generator: np.random.Generator,
) -> Float[np.ndarray, "row cell"]:
    """The rows, with each hidden value drawn from the row's own component in a single posterior draw."""
    observed = draw.observed(seen)
    y, codes = observed.y.copy(), observed.codes
    if (rows := np.flatnonzero(observed.is_hidden.any(axis=1))).size:
        slots = labels[None, rows]
        (y[rows],) = draw_true(draw, seen[rows], x[rows], slots, np.zeros_like(slots), generator)
    if np.isnan(codes).any():
        codes = np.where(np.isnan(codes), draw_codes(draw, labels, 0, generator), codes)
    return np.hstack([y, codes])


def draw_codes(
    mixture: MixtureParameters, slots: Any, draws: Any, generator: np.random.Generator
) -> Int[np.ndarray, "*stack categorical"]:
    """A level of each categorical response, from the components at these slots and draws."""
    codes = np.empty((*np.broadcast(slots, draws).shape, len(mixture.category_sizes)), int)
    for column, shares in enumerate(mixture.by_category()):
        codes[..., column] = draw_level(shares[slots, :, draws], generator.random(codes.shape[:-1]))
    return codes


def draw_true(
    mixture: MixtureParameters,
    seen: Seen,
    x: Float[np.ndarray, "row covariate"],
    slots: Index,
    draws: Index,
    generator: np.random.Generator,
) -> Float[np.ndarray, "copy row d"]:
    """The true numeric values of some rows, given the components at these slots and draws."""
    observed = mixture.observed(seen)
    recorded = np.nan_to_num(observed.y)

    def of_copies(slots: Index, draws: Index) -> Float[np.ndarray, "copy row d"]:
        means = mixture.locations[slots, :, draws]
        if mixture.slopes.shape[2]:
            means = means + np.einsum("crdp,rp->crd", mixture.slopes[slots, :, :, draws], x - mixture.centre)
        roots, precisions = (own[:, :, slots, draws, None] for own in mixture.matrices)
        residuals = np.moveaxis(recorded - means, 2, 0)[..., None]
        offsets = AtRows(observed, residuals, roots, precisions, mixture.df_of(draws)).draw(generator)
        offsets = np.moveaxis(offsets[..., 0], 0, 2)
        offsets = np.where(observed.is_interval, offsets.clip(observed.below, observed.above), offsets)
        return recorded + np.where(observed.is_hidden, offsets, 0)

    copies = blocks(len(slots), len(seen) * mixture.d**2, 4 * TILE_SIZE)
    return np.concatenate([of_copies(slots[own], draws[own]) for own in copies])


def draw_true_scores(
    mixture: MixtureParameters,
    seen: Seen,
    x: Float[np.ndarray, "row covariate"],
    slots: Index,
    draws: Index,
    generator: np.random.Generator,
) -> Float[np.ndarray, "copy row factor"]:
    """As `draw_true`, for the scores of factors, which have normal errors and no blanks or intervals.

    It is quicker for many copies, since those of a row that share a component share one factorisation.
    """
    observed = mixture.observed(seen)
    scores = np.tile(observed.y, (len(slots), 1, 1))
    for row in np.flatnonzero(observed.has_error.any(axis=1)):
        distinct, which = np.unique(slots[:, row] * mixture.n_draws + draws[:, row], return_inverse=True)
        (slot, draw), own = np.divmod(distinct, mixture.n_draws), observed.take(np.array([row]))
        means, roots = mixture.means_at(x[row, None])[slot, :, 0, draw], mixture.factors[slot, draw]
        covariances, normals = roots @ roots.mT, generator.normal(size=(2, *scores[:, row].shape))
        gains = np.linalg.solve(covariances + own.errors, covariances)
        from_prior = means[which] + np.einsum("cij,cj->ci", roots[which], normals[0])
        innovation = own.y - from_prior - normals[1] @ own.error_roots[0]
        scores[:, row] = from_prior + np.einsum("cji,cj->ci", gains[which], innovation)
    return scores
