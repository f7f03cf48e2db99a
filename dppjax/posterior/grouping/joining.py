"""Join each draw's components into groups, the most confused pair first."""

import math

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import Data
from dppjax.posterior.grouping import pairs
from dppjax.posterior.grouping.background import Background, find_background
from dppjax.posterior.grouping.pairs import Lump
from dppjax.posterior.mixture import Mixture, exponentiate

STRAY = -1
# One mode needs the means within 2 standard deviations. The halves of a flat lump are √12 apart.
CLEAR = math.sqrt(3)
_TINY = 1e-300

Members = Float[np.ndarray, "draw group slot"]
Owners = Int[np.ndarray, "draw slot"]
"""Each component's group, counted from 0 in each draw, or STRAY."""


def join(
    mixture: Mixture,
    data: Data,
    background: Background,
    cells: Float[np.ndarray, "row cell"],
    separation: float,
) -> Owners:
    """`cells` have their blanks filled in. A blank makes a label unsure, but brings no two groups closer."""
    memberships, log_densities = row_terms(mixture, cells, data.x)
    log_ratios = background.log_density(cells) - log_densities
    weights = np.moveaxis(mixture.weights_at(data.x), 2, 0)
    is_stray = find_background(mixture, data, background, memberships, weights, log_ratios)
    held = memberships * data.counts
    overlaps, slots = held @ memberships.mT, np.arange(mixture.n_slots)
    row_shares = data.counts / data.total if weights.shape[-1] > 1 else np.ones(1)
    shares, meetings = weights @ row_shares, (weights * row_shares) @ weights.mT
    n_fitted = 1 + mixture.slopes.shape[2] + mixture.weight_slopes.shape[1]
    design, design_squares = _design(mixture, data)
    coefficients = np.concatenate(
        [(mixture.locations - mixture.origin[:, None])[:, :, None], mixture.slopes], 2
    )
    covariances = mixture.factors @ mixture.factors.mT
    components = Lump(held.sum(axis=-1), coefficients.transpose(3, 0, 2, 1), covariances.swapaxes(0, 1))
    most_confusion, clear_confusion = (pairs.confusion_at(factor * separation) for factor in (1, CLEAR))

    owners, is_parted = np.where(is_stray, STRAY, slots), np.zeros(overlaps.shape, bool)
    draws, y = np.arange(mixture.n_draws), cells[:, : data.d] - mixture.origin
    while True:
        members = (owners[draws, None] == slots[:, None]).astype(float)
        exposures = _exposures(members, shares[draws], meetings[draws])
        overall, at_border, doubt = _confusions(members, components.size[draws], overlaps[draws], exposures)
        is_nearest = overall == overall.max(axis=2, keepdims=True)
        is_open = (is_nearest | is_nearest.mT) & ~is_parted[draws] & (at_border + doubt > clear_confusion)
        ranks = np.where(is_open, overall, -1).reshape(len(draws), -1)
        if not (going := np.flatnonzero(ranks.max(axis=1) >= 0)).size:
            break
        draws, (first, second) = draws[going], np.divmod(ranks[going].argmax(axis=1), len(slots))
        sides = (owners[draws] == first[:, None]) + 2 * (owners[draws] == second[:, None])
        one, other = (components.take(draws).joined(sides == side, design_squares) for side in (1, 2))

        is_distinct = pairs.cross(one, other, separation)
        if (apart := overall[going, first, second] <= most_confusion).any():
            places = pairs.positions(one.take(apart), other.take(apart), y, design, separation)
            in_common = held[draws[apart]] * _both_present(weights[draws[apart]], row_shares, sides[apart])
            is_distinct[apart] |= pairs.valley_evidence(*places, in_common, sides[apart], n_fitted) > 0
        # Rows that lie clear of the others, but are too few for that to be sure, are strays.
        is_few = np.minimum(one.size, other.size) * clear_confusion < 1
        is_lost = is_few & (at_border[going, first, second] < clear_confusion)
        lesser, greater = np.where(one.size < other.size, [first, second], [second, first])
        moves = ~is_distinct[:, None] & (owners[draws] == lesser[:, None])
        owners[draws] = np.where(moves, np.where(is_lost, STRAY, greater)[:, None], owners[draws])
        grown = ~is_distinct & ~is_lost
        is_parted[draws[grown], greater[grown]] = is_parted[draws[grown], :, greater[grown]] = False
        is_parted[draws, first, second] = is_parted[draws, second, first] = is_distinct

    # What is all background is one group.
    is_used = np.isfinite(mixture.log_weights.T) & (
        components.size >= np.minimum(components.size.max(axis=1, keepdims=True), 0.5)
    )
    owners = np.where((owners == STRAY).all(axis=1, keepdims=True) & is_used, 0, owners)
    numbers = (owners[:, None] == slots[:, None]).any(axis=2).cumsum(axis=1) - 1
    return np.where(owners == STRAY, STRAY, np.take_along_axis(numbers, owners, 1))


def row_terms(
    mixture: Mixture, cells: Float[np.ndarray, "row cell"], x: Float[np.ndarray, "row covariate"]
) -> tuple[Float[np.ndarray, "draw slot row"], Float[np.ndarray, "draw row"]]:
    """The chance of each label, and the log density."""
    memberships = np.zeros((mixture.n_draws, mixture.n_slots, len(cells)))
    log_densities = np.empty((mixture.n_draws, len(cells)))
    for rows, draws, piece in mixture.tiles(len(cells)):
        terms = piece.log_joint(cells[rows], x[rows])
        peak, total = exponentiate(terms), terms.sum(axis=0)
        memberships[draws, : piece.n_slots, rows] = np.moveaxis(terms / total, 2, 0)
        log_densities[draws, rows] = (peak + np.log(total)).T
    return memberships, log_densities


def _design(mixture: Mixture, data: Data) -> tuple[Float[np.ndarray, "#row 1+covariate"], np.ndarray]:
    """What the means' coefficients multiply, and its mean square."""
    if not mixture.slopes.shape[2]:
        return np.ones((1, 1)), np.ones((1, 1))
    design = np.column_stack([np.ones(data.n), data.x - mixture.centre])
    return design, (design.T * data.counts) @ design / data.total


def _exposures(
    members: Members, shares: Float[np.ndarray, "draw slot"], meetings: Float[np.ndarray, "draw slot slot"]
) -> Float[np.ndarray, "draw group group"]:
    """How often two groups occur at the same covariates, against constant weights.

    The response must tell them apart there. Otherwise the pieces of one curve would be groups.
    """
    totals = members @ shares[..., None]
    return np.clip(members @ meetings @ members.mT / (totals * totals.mT + _TINY), 1e-100, 1)


def _both_present(
    weights: Float[np.ndarray, "draw slot #row"], row_shares: np.ndarray, sides: Int[np.ndarray, "draw slot"]
) -> Float[np.ndarray, "draw 1 #row"]:
    """The same for each row and one pair."""
    one, other = ((sides == side)[:, None].astype(float) @ weights + 1e-100 for side in (1, 2))
    balance = one * other / (one + other) ** 2
    one, other = (one @ row_shares)[..., None], (other @ row_shares)[..., None]
    return np.minimum(balance * (one + other) ** 2 / (one * other), 1)


def _confusions(
    members: Members,
    sizes: Float[np.ndarray, "draw slot"],
    overlaps: Float[np.ndarray, "draw slot slot"],
    exposures: Float[np.ndarray, "draw group group"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each pair of groups, or -1: for their rows, and for those of the components that meet.

    The two ends of a long group meet in few of its rows, so only the second tells a gap from a cut. The last
    is what four more rows would add, if they were a toss-up.
    """
    totals, towards = members @ sizes[..., None], members @ overlaps
    shared = towards @ members.mT + _TINY
    border_sizes = (towards * sizes[:, None]) @ members.mT / shared + 1e-9
    shared /= exposures
    doubt = 1 / (totals + 1e-9) + 1 / (totals.mT + 1e-9)
    is_pair = (totals > 0) & (totals.mT > 0) & ~np.eye(sizes.shape[1], dtype=bool)
    return np.where(is_pair, shared * doubt, -1), shared * (1 / border_sizes + 1 / border_sizes.mT), doubt
