"""A cheap search for a good mixture, on the host, that shares nothing with the chains.

It gives a run room for the components that the rows need, and the verdict a rival for what the chains found.
It merges down from too many cells, since on evenly spaced groups no split pays until nearly all are made.
It ignores covariates and categories, and its components are normal.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.engine.problem import Problem
from dppjax.model.model import count_range, n_located
from dppjax.numerics.elliptical import log_kernel
from dppjax.numerics.host import one_blas_thread
from dppjax.numerics.sorting import sorted_rows

MOST_ROWS, MOST_CELLS = 1500, 128
N_ITERATIONS = 8  # of EM, and of the fit of a learnt scale
_RELIABLE = 1e-10  # smaller prior probabilities of K are lost in rounding

Shares = Float[np.ndarray, "set row"]


class Moments(NamedTuple):
    counts: Float[np.ndarray, "*stack"]
    means: Float[np.ndarray, "*stack d"]
    scatters: Float[np.ndarray, "*stack d d"]

    def take(self, index: object) -> "Moments":
        return Moments(*(field[index] for field in self))  # type: ignore[call-overload]

    def joined(self, other: "Moments") -> "Moments":
        counts, gap = self.counts + other.counts, other.means - self.means
        step = gap * (other.counts / counts)[..., None]
        between = self.counts[..., None, None] * step[..., None] * gap[..., None, :]
        return Moments(counts, self.means + step, self.scatters + other.scatters + between)


class Normals(NamedTuple):
    """Components in the sampler's standardised coordinates."""

    log_heights: Float[np.ndarray, " set"]  # the log of the weight over √det Σ
    means: Float[np.ndarray, "set d"]
    precisions: Float[np.ndarray, "set d d"]

    def each(self) -> list["Normals"]:
        return [Normals(*(field[[own]] for field in self)) for own in range(len(self.means))]

    def squares(self, y: Float[np.ndarray, "row d"]) -> Float[np.ndarray, "set row"]:
        residuals = y - self.means[:, None]
        return np.einsum("knd,knd->kn", residuals @ self.precisions, residuals)

    def log_terms(self, y: Float[np.ndarray, "row d"]) -> Float[np.ndarray, "set row"]:
        return self.log_heights[:, None] + log_kernel(self.squares(y), y.shape[1], None, np)


class Search:
    """Over the values `y` of the `searched_rows`. By default, those recorded, spread over any intervals."""

    def __init__(self, problem: Problem, y: Float[np.ndarray, "row d"] | None = None) -> None:
        view, _, target, scales = self._problem = problem
        y = spread_out(view.observed.take(searched_rows(view)), scales.unit) if y is None else y
        self._y, self._family = (y - scales.origin) / scales.unit, target.family.located
        self._df = 2.0 * self._family.shape + (0 if self._family.diagonal else view.d - 1)

    def best(self) -> tuple[Shares, float]:
        """Each row's chance of each component, and the log likelihood, in the data's units."""
        (n, d), unit = self._y.shape, self._problem.scales.unit
        if (n_cells := min(n // (d + 5), MOST_CELLS)) < 2:
            return np.ones((1, n)), -np.inf
        with one_blas_thread():
            shares, log_likelihood = self._polished(self._merged(_cells(self._y, n_cells)))
        return shares, log_likelihood - n * np.log(unit).sum()

    def normals(self) -> Normals:
        shares = self.best()[0]
        return self._normals(shares, self._scale(self._moments(shares)))

    def log_evidence(self, shares: Shares) -> float:
        """Roughly the log posterior probability of the mode that has these chances, up to a constant.

        It is the variational bound, with the components' parameters summed out under the model's priors.
        """
        shares = shares[shares.sum(axis=1) > 0.5]
        moments, k, prior = self._moments(shares), len(shares), self._family.scale_prior
        scale = self._scale(moments)
        half = np.diag(scale) / 2
        log_hyperprior = (prior.shape * np.log(half) - prior.rate * half).sum() * prior.random
        entropy = -(shares * np.log(shares + 1e-300)).sum()
        return self._log_marginals(moments, scale).sum() + self._log_counts(k)[-1] + log_hyperprior + entropy

    def _merged(self, shares: Shares) -> Shares:
        """The best partition on the way from these cells to one, by the best merge at each step."""
        cells, k = self._moments(shares), len(shares)
        scale, of_count = self._scale(cells), self._log_counts(k)
        own, (first, second) = self._log_marginals(cells, scale), np.triu_indices(k, 1)
        pairs, heads, found = np.full((k, k), -np.inf), np.arange(k), []
        pairs[first, second] = self._log_marginals(cells.take(first).joined(cells.take(second)), scale)
        for count in range(k, 0, -1):
            alive = np.unique(heads)
            found.append((own[alive].sum() + of_count[count - 1], -count, heads.copy()))
            if count > 1:
                kept, added = divmod(int((pairs - own - own[:, None]).argmax()), k)
                for field, value in zip(cells, cells.take(kept).joined(cells.take(added)), strict=True):
                    field[kept] = value
                own[kept], heads[heads == added] = pairs[kept, added], kept
                pairs[added] = pairs[:, added] = -np.inf
                others = alive[(alive != kept) & (alive != added)]
                values = self._log_marginals(cells.take([kept]).joined(cells.take(others)), scale)
                pairs[np.minimum(others, kept), np.maximum(others, kept)] = values
        heads = max(found, key=lambda own: own[:2])[2]
        return (np.unique(heads)[:, None] == heads) @ shares

    def _polished(self, shares: Shares) -> tuple[Shares, float]:
        scale = self._scale(self._moments(shares))
        for _ in range(N_ITERATIONS):
            terms = self._normals(shares, scale).log_terms(self._y)
            shares = np.exp(np.maximum(terms - terms.max(axis=0), -50))
            log_likelihood = (terms.max(axis=0) + np.log(shares.sum(axis=0))).sum()
            shares /= shares.sum(axis=0)
        return shares, log_likelihood

    def _normals(self, shares: Shares, scale: Float[np.ndarray, "d d"]) -> Normals:
        counts, means, scatters = self._moments(shares)
        precisions = np.linalg.inv(self._kept(scale + scatters)) * (self._df + counts)[:, None, None]
        return Normals(
            np.log(counts / len(self._y)) + np.linalg.slogdet(precisions)[1] / 2, means, precisions
        )

    def _moments(self, shares: Shares) -> Moments:
        counts = shares.sum(axis=1)
        means = shares @ self._y / counts[:, None]
        residuals = self._y - means[:, None]
        rounding = counts[:, None, None] * np.diag(self._family.rounding)
        return Moments(counts, means, (shares[..., None] * residuals).mT @ residuals + rounding)

    def _kept(self, matrices: Float[np.ndarray, "*stack d d"]) -> Float[np.ndarray, "*stack d d"]:
        """Diagonal if the model's are. The ridge keeps tied and collinear rows from a singular one."""
        identity = np.eye(self._y.shape[1])
        return matrices * ((identity if self._family.diagonal else 1) + 1e-9 * identity)

    def _scale(self, moments: Moments) -> Float[np.ndarray, "d d"]:
        """Ψ. A learnt one is diagonal, and is fitted by EM."""
        prior, (counts, _, scatters) = self._family.scale_prior, moments
        if not prior.random:
            return np.asarray(self._family.scale, float)
        scale = np.eye(self._y.shape[1]) * (scatters.sum(axis=0) / counts.sum() + 1e-12)
        for _ in range(N_ITERATIONS):
            precisions = np.einsum("k,kjj->j", self._df + counts, np.linalg.inv(self._kept(scale + scatters)))
            scale = np.diag((2 * prior.shape + len(counts) * self._df) / (prior.rate + precisions))
        return scale

    def _log_marginals(self, moments: Moments, scale: Float[np.ndarray, "d d"]) -> Float[np.ndarray, " set"]:
        """Of each set's rows, times count! for its weight. The prior of its location is taken as normal."""
        (counts, means, scatters), d, locations = moments, len(scale), self._problem.target.locations
        halves = (self._df - np.arange(d) * (not self._family.diagonal)) / 2
        distinct, which = np.unique(counts, return_inverse=True)
        log_gammas = _log_gamma(halves + (distinct[:, None] - 1) / 2).sum(axis=1)
        by_count = log_gammas - _log_gamma(halves).sum() + _log_gamma(distinct + 1)
        by_count -= d * ((distinct - 1) * np.log(np.pi) + np.log(distinct)) / 2
        before, after = (np.linalg.slogdet(self._kept(own))[1] for own in (scale, scale + scatters))
        z = (means - locations.centre) / locations.spread
        log_base = -(z**2 / 2 + np.log(math.sqrt(2 * math.pi) * locations.spread)).sum(axis=-1)
        return by_count[which] + (self._df * before - (self._df + counts - 1) * after) / 2 + log_base

    def _log_counts(self, most: int) -> Float[np.ndarray, " k"]:
        """For K from 1: log P(K) K!, and the rest of the weights' marginal. P's far tail is extrapolated."""
        (view, model, *_), k = self._problem, np.arange(1, most + 1)
        prior = model.prior_k(n_located(model, view), view.total)
        known = np.flatnonzero(prior > _RELIABLE)
        log_prior = np.log(prior[known])
        slope = min(np.diff(log_prior[-2:]).sum(), 0)
        found = np.interp(k, known, log_prior) + slope * np.maximum(k - known[-1], 0)
        found += _log_gamma(k + 1) + _log_gamma(k) - _log_gamma(k + len(self._y))
        return np.where(k <= count_range(model)[1], found, -np.inf)


# SciPy's would be imported before the programs can begin to load.
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def spread_out(observed: Observed, unit: Float[np.ndarray, " d"]) -> Float[np.ndarray, "row d"]:
    """Ties would each get a component. An open interval is taken to be one unit long."""
    below, above = observed.below, observed.above
    ends = np.where(np.isinf(below), above - unit, below), np.where(np.isinf(above), below + unit, above)
    return observed.y + np.random.default_rng(0).uniform(*ends)


def searched_rows(view: View) -> Int[np.ndarray, " row"]:
    """An even sample of those with no blank."""
    order = sorted_rows(view.response[:, ::-1])  # so that the order of the rows does not matter
    running = (view.counts * ~np.isnan(view.observed.telling).any(axis=1))[order].cumsum()
    n = min(running[-1], MOST_ROWS)
    return order[np.searchsorted(running, (np.arange(n) + 0.5) * running[-1] / max(n, 1))]


def _cells(y: Float[np.ndarray, "row d"], count: int) -> Shares:
    """The rows nearest to each of some greedy k-means++ seeds."""
    generator, nearest, labels = np.random.default_rng(0), np.full(len(y), 1e300), np.zeros(len(y), int)
    for label in range(count):
        running = (nearest + 1e-12).cumsum()
        seeds = y[np.searchsorted(running, generator.random(3) * running[-1])]
        squares = ((y.T - seeds[..., None]) ** 2).sum(axis=1)
        squares = squares[np.minimum(squares, nearest).sum(axis=1).argmin()]
        labels[squares < nearest], nearest = label, np.minimum(squares, nearest)
    return 1.0 * (np.unique(labels)[:, None] == labels)
