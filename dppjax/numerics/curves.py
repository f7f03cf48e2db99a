"""The likelihood of a subject's rows under a curve, with its random effects summed out. For NumPy and JAX.

One response's parameters are the curve's coefficients, the residual variance or a count's dispersion, and the
lower triangle of the effects' covariance. Subjects lie on the last axis. docs/sampler.md derives it.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from dppjax.numerics import counts

_NUDGE = 0.05  # of the log dispersion, for its score

Parameters = Float[Any, "*stack parameter #n"]


class Layout(NamedTuple):
    is_count: tuple[bool, ...]  # for each response
    n_terms: int
    n_effects: int
    by_row: bool  # as counts and limits need. Otherwise the rows are compressed.

    @property
    def n_parameters(self) -> int:
        return self.n_terms + 1 + self.n_effects * (self.n_effects + 1) // 2

    def unpack(self, features: Float[Any, "feature n"], most: Any) -> list["Packed"]:
        """For each response."""
        q, n = self.n_effects, features.shape[-1]
        found = []
        for j, own in enumerate(features.reshape(len(self.is_count), len(features) // len(self.is_count), n)):
            rows = own[q * q :].reshape(self.n_terms + 3, (len(own) - q * q) // (self.n_terms + 3), n)
            found.append(
                Packed(own[: q * q].reshape(q, q, n), rows[:-3], rows[-3], rows[-2], rows[-1], most[j])
            )
        return found


class Packed(NamedTuple):
    effects: Float[Any, "q q n"]  # their design, in the first rows. It is 0 in the others.
    terms: Float[Any, "term row n"]
    y: Float[Any, "row n"]
    marks: Float[Any, "row n"]  # a count's log exposure; or -1 at a floor and 1 at a ceiling
    seen: Float[Any, "row n"]  # adds up to the subject's cells
    most: Any = np.inf  # of a count's log rate

    @staticmethod
    def flat(
        rows: Float[np.ndarray, "response subject row entry"], q: int
    ) -> Float[np.ndarray, "subject feature"]:
        stack = rows.shape[:2]
        parts = rows[:, :, :q, :q].reshape(*stack, q * q), rows[..., q:].mT.reshape(*stack, -1)
        return np.hstack(list(np.concatenate(parts, -1)))


class Scored(NamedTuple):
    """Of each subject. Fisher's information has a block for the coefficients, and one for the rest."""

    log_likelihood: Float[Any, "*stack n"]
    score: Float[Any, "*stack parameter n"]
    of_terms: Float[Any, "*stack term term n"]
    of_spreads: Float[Any, "*stack spread spread n"]


def log_likelihood(layout: Layout, j: int, rows: Packed, own: Parameters, xp: Any) -> Float[Any, "*stack n"]:
    """Of response j. It lacks the counts' `log_constant`."""
    means, spread = _means(rows, own, xp), own[..., layout.n_terms, None, :]
    if layout.by_row:
        return (rows.seen * _of_cells(layout.is_count[j], rows, means, spread, xp)).sum(-2)
    return Marginal.of(rows, own, means, xp).log_likelihood


def scored(layout: Layout, j: int, rows: Packed, own: Parameters, xp: Any) -> Scored:
    means, spread, terms = _means(rows, own, xp), own[..., layout.n_terms, None, :], rows.terms
    if not layout.by_row:
        return _scored_with_effects(rows, own, means, xp)
    if layout.is_count[j]:
        mean = _count_means(rows, means, xp)
        weight = mean / (1 + mean * spread)
        more, less = (
            counts.log_kernel(rows.y, mean, spread * math.exp(step), xp) for step in (_NUDGE, -_NUDGE)
        )
        pull, spread_pull = (rows.y - mean) / (1 + mean * spread), (more - less) / (2 * _NUDGE * spread)
        spread_weight = weight**2 / (2 + 2 * spread / (1 + mean))
    else:
        z, is_exact = (rows.y - means) / xp.sqrt(spread), rows.marks == 0
        beyond = (-rows.marks * z).clip(-30, 30)
        hazard = xp.exp(-(beyond**2) / 2 - _log_ndtr(beyond, xp)) / math.sqrt(2 * math.pi)
        share = xp.where(is_exact, 1, (hazard * (hazard + beyond)).clip(0, 1))
        pull, weight = xp.where(is_exact, z, rows.marks * hazard) / xp.sqrt(spread), share / spread
        spread_pull = xp.where(is_exact, z**2 - 1, -hazard * beyond) / (2 * spread)
        spread_weight = share / (2 * spread**2)
    pulls = (rows.seen * pull)[..., None, :, :] * terms, (rows.seen * spread_pull)[..., None, :, :]
    return Scored(
        log_likelihood(layout, j, rows, own, xp),
        xp.concatenate([part.sum(-2) for part in pulls], -2),
        ((rows.seen * weight)[..., None, None, :, :] * terms[:, None] * terms).sum(-2),
        (rows.seen * spread_weight).sum(-2)[..., None, None, :],
    )


class Marginal(NamedTuple):
    """The first q residuals e have the covariance V = σ²I + RDRᵀ, and the others σ²I."""

    log_likelihood: Float[Any, "*stack n"]
    residuals: Float[Any, "*stack row n"]
    precision: Float[Any, "*stack q q n"]  # V⁻¹
    pull: Float[Any, "*stack q 1 n"]  # V⁻¹e

    @classmethod
    def of(cls, rows: Packed, own: Parameters, means: Any, xp: Any) -> "Marginal":
        (q, size), variance = (len(rows.effects), rows.seen.sum(0)), own[..., len(rows.terms), :]
        residuals, identity = rows.y - means, np.eye(q, dtype=np.float32)[..., None]
        spread = product(product(rows.effects, covariance(own, q)), transposed(rows.effects))
        table, log_det = spread + variance[..., None, None, :] * identity, (size - q) * xp.log(variance)
        for k in range(q):  # Goodnight's sweep, which leaves -V⁻¹. No pivot is below σ² but by rounding.
            pivot = xp.maximum(table[..., k, k, :], variance)
            is_crossed = identity[k] + identity[:, k, None] > 0
            column = xp.where(identity[:, k, None] > 0, -1, table[..., k : k + 1, :])
            table = xp.where(is_crossed, 0, table) - column * transposed(column) / pivot[..., None, None, :]
            log_det = log_det + xp.log(pivot)
        pull = product(-table, residuals[..., :q, None, :])
        squares = (pull[..., 0, :] * residuals[..., :q, :]).sum(-2) + (residuals[..., q:, :] ** 2).sum(
            -2
        ) / variance
        return cls(-(squares + log_det + size * math.log(2 * math.pi)) / 2, residuals, -table, pull)


def effects_given(
    rows: Packed, own: Parameters
) -> tuple[Float[np.ndarray, "*stack q 1 n"], Float[np.ndarray, "*stack q q n"]]:
    """u = RᵀV⁻¹e and its covariance M. The effects have the posterior mean Du and covariance D - DMD."""
    marginal, design = Marginal.of(rows, own, _means(rows, own, np), np), transposed(rows.effects)
    return product(design, marginal.pull), product(design, product(marginal.precision, rows.effects))


def covariance(own: Parameters, q: int) -> Float[Any, "*stack q q #n"]:
    places = np.zeros((q, q), np.int32)
    places[np.tril_indices(q)] = own.shape[-2] - q * (q + 1) // 2 + np.arange(q * (q + 1) // 2)
    return own[..., np.maximum(places, places.T), :]


def product(
    left: Float[Any, "*stack a b #n"], right: Float[Any, "*stack b c #n"]
) -> Float[Any, "*stack a c n"]:
    terms = [left[..., :, k : k + 1, :] * right[..., k : k + 1, :, :] for k in range(left.shape[-2])]
    return sum(terms[1:], terms[0]) if terms else (left[..., None, :] * right[..., None, :, :, :]).sum(-3)


def transposed(matrix: Float[Any, "*stack a b n"]) -> Float[Any, "*stack b a n"]:
    return matrix.swapaxes(-2, -3)


def _scored_with_effects(rows: Packed, own: Parameters, means: Any, xp: Any) -> Scored:
    (q, terms), variance = (len(rows.effects), rows.terms), own[..., len(rows.terms), None, :]
    log_likelihood, residuals, precision, pull = Marginal.of(rows, own, means, xp)
    spare, design, first = rows.seen.sum(0) - q, transposed(rows.effects), terms[:, :q]
    of_terms = (
        product(first, pull)[..., 0, :] + (terms[:, q:] * residuals[..., None, q:, :]).sum(-2) / variance
    )
    information = product(product(first, precision), transposed(first))
    information += (terms[:, None, q:] * terms[:, q:]).sum(-2) / variance[..., None, :]

    weighted, (a, b) = product(precision, rows.effects), np.tril_indices(q)
    u = product(design, pull)[..., 0, :]
    m = product(design, weighted)
    twice = (1 + (a != b)).astype(np.float32)[:, None]
    trace = (precision * np.eye(q, dtype=np.float32)[..., None]).sum((-3, -2))
    rest = (residuals[..., q:, :] ** 2).sum(-2, keepdims=True)
    of_variance = ((pull**2).sum(-3) - trace[..., None, :] + (rest / variance - spare) / variance) / 2
    of_effects = twice * (u[..., a, :] * u[..., b, :] - m[..., a, b, :]) / 2
    corner = ((precision**2).sum((-3, -2))[..., None, :] + spare / variance**2) / 2
    edge = twice * product(transposed(weighted), weighted)[..., a, b, :] / 2
    pairs = (
        m[..., a[:, None], a, :] * m[..., b[:, None], b, :]
        + m[..., a[:, None], b, :] * m[..., b[:, None], a, :]
    )
    top = xp.concatenate([corner, edge], -2)[..., None, :, :]
    bottom = xp.concatenate([edge[..., None, :], twice[:, None] * twice * pairs / 4], -2)
    score = xp.concatenate([of_terms, of_variance, of_effects], -2)
    return Scored(log_likelihood, score, information, xp.concatenate([top, bottom], -3))


def _means(rows: Packed, own: Parameters, xp: Any) -> Float[Any, "*stack row n"]:
    first, *others = (own[..., k, None, :] * term for k, term in enumerate(rows.terms))
    return sum(others, first)


def _of_cells(is_count: bool, rows: Packed, means: Any, spread: Any, xp: Any) -> Float[Any, "*stack row n"]:
    if is_count:
        return counts.log_kernel(rows.y, _count_means(rows, means, xp), spread, xp)
    z = (rows.y - means) / xp.sqrt(spread)
    return xp.where(
        rows.marks == 0, -(z**2 + xp.log(2 * math.pi * spread)) / 2, _log_ndtr(-rows.marks * z, xp)
    )


def _count_means(rows: Packed, log_rates: Any, xp: Any) -> Any:
    return xp.exp(log_rates.clip(-50, rows.most) + rows.marks)


def _log_ndtr(z: Any, xp: Any) -> Any:
    return (scipy.special if xp is np else jax.scipy.special).log_ndtr(z)
