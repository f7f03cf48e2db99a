"""The law of a subject's rows, and that of one row of a new subject."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data import View
from dppjax.data.observed import Observed, Seen
from dppjax.data.subjects import Basis, Subjects
from dppjax.model.priors import Curves
from dppjax.model.subjects import Sizes
from dppjax.numerics import counts, curves, unimodal
from dppjax.numerics.sorting import spread
from dppjax.posterior.laws.counts import Counts
from dppjax.posterior.laws.law import Covariates, Index, Law, Linked, Moments, Pair, Pooled, Terms
from dppjax.posterior.laws.normal import Symmetric

_TYPICAL, _TYPICAL_ROWS = (
    6,
    24,
)  # subjects at whose rows two components are compared, and the most rows of each
_N_STEPS = {False: 3, True: 8}  # of scoring for a single law, by whether the likelihood is by row


@dataclass(frozen=True)
class Trajectories(Law):
    """Its one parameter has each response's `curves`, as `numerics/curves.py` lays them out."""

    subjects: Subjects
    centre: Float[np.ndarray, " covariate"]
    sizes: Sizes
    typical: tuple[Covariates, ...]

    @classmethod
    def of(
        cls, prior: Curves, values: np.ndarray, view: View, centre: Float[np.ndarray, " covariate"]
    ) -> Self:
        assert view.subjects
        owners = view.subjects.owners
        each = (
            view.rows.x[owners.of_rows == own]
            for own in owners.sizes.argsort(kind="stable")[spread(len(owners.ids), _TYPICAL)]
        )
        typical = tuple(x[np.lexsort([np.zeros(len(x)), *x.T])][spread(len(x), _TYPICAL_ROWS)] for x in each)
        return cls({"curves": values}, view.apart, view.subjects, centre, Sizes.of(prior, view), typical)

    @property
    def reach(self) -> int:
        """All, since a subject's packed rows may be any number."""
        return sys.maxsize

    @property
    def n_temporaries(self) -> int:
        return self.subjects.layout.n_parameters

    def margins(self, own: list[int]) -> tuple[Law, ...]:
        return tuple(self.of_rows[j] for j in sorted(own))

    @cached_property
    def of_rows(self) -> tuple[Linked, ...]:
        """For each response, the law of one row of a new subject."""
        (is_count, size, q, _), basis, found = self.subjects.layout, self.subjects.fixed, list[Linked]()
        to_slopes = np.zeros((len(self.centre), size))
        to_slopes[list(basis.columns), 1:] = basis.to_terms
        for j, values in enumerate(np.moveaxis(self.parameters["curves"][:, :, None], 1, 0)):
            terms, covariates = values[:, :, :size], basis.columns
            own = {
                "centres": basis.at(self.centre) @ terms,
                "spreads": values[:, :, size],
                "slopes": to_slopes @ terms,
            }
            if is_count[j]:
                found.append(Counts(own, (j,), covariates, (self.subjects.exposures[j],), (self._most[j],)))
            else:
                own["effects"] = curves.covariance(values, q)
                found.append(Visit(own, (j,), covariates, self.subjects.random, self.centre))
        return tuple(found)

    @cached_property
    def moments(self) -> Moments:
        return Moments(*map(np.hstack, zip(*(law.moments for law in self.of_rows), strict=True)))

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        return np.concatenate(np.broadcast_arrays(*(law.raw_moments(x) for law in self.of_rows)), axis=2)

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        return sum((self.log_terms_of(j, observed.y) for j in self.columns), log_factors)

    def log_terms_of(self, j: int, seen: Seen) -> Terms:
        rows, layout = self.unpack(seen)[j], self.subjects.layout
        found = curves.log_likelihood(layout, j, rows, self.parameters["curves"][:, j].mT[..., None], np).mT
        return found + counts.log_constant(rows.y).sum(axis=0)[:, None] if layout.is_count[j] else found

    def unpack(self, seen: Seen) -> list[curves.Packed]:
        return self.subjects.layout.unpack(np.ascontiguousarray(seen.T), self._most)

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        """Each row is of a subject of its own."""
        return np.concatenate([law.draw(slots, draws, x, generator) for law in self.of_rows], axis=-1)

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        """Between the laws of all the rows of a typical subject, with any limits ignored."""
        found = np.zeros(len(pair[0]))
        for law, rows in product(self.of_rows, self.typical):
            each = law.distances(pair, rows - self.centre, is_seen, same_size)
            found += each.mean(axis=1) * (1 if isinstance(law, Visit) else len(rows))
        return found[:, None] / len(self.typical)

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        """A step of scoring, damped by the information of `prior_rows` subjects."""
        values = self._stepped(
            self.parameters["curves"][..., 0], self.unpack(y), chances, prior_rows / len(y)
        )
        return replace(self, parameters={"curves": values[..., None]})

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        """One curve for each response. The subjects' effects may then follow any law with one peak."""
        layout, each = self.subjects.layout, self.unpack(y)
        own = self.parameters["curves"][..., 0]
        best = self.log_terms(Observed.of(y, y.shape[1], 0), x, np.zeros((1, 1, 1)), 1)
        values = own[[best.clip(best.max(axis=0) - 50).sum(axis=(1, 2)).argmax()]]
        for _ in range(_N_STEPS[layout.by_row]):
            values = self._stepped(values, each, np.ones((1, len(y))), 0)
        one = replace(self, parameters={"curves": values[..., None]})
        found = sum(one.log_terms_of(j, y).sum() for j in self.columns) - values.size / 2
        if not layout.n_effects:
            return found
        whitened = np.hstack(
            [_whitened(rows, own[:, None]) for rows, own in zip(each, values[0], strict=True)]
        )
        if (
            len(whitened := whitened[~np.isnan(whitened).any(axis=1)])
            <= whitened.shape[1] + unimodal.SPARE_ROWS
        ):
            return found
        of_normal = -(whitened**2 + np.log(2 * np.pi)).sum() / 2
        return found + max(unimodal.log_likelihood(whitened, whitened[:, :0]) - of_normal, 0)

    @property
    def _most(self) -> Float[np.ndarray, " column"]:
        return self.sizes.centre + self.sizes.reach + counts.MOST_GROWTH

    def _stepped(
        self,
        values: Float[np.ndarray, "slot column parameter"],
        each: list[curves.Packed],
        chances: np.ndarray,
        damping: float,
    ) -> Float[np.ndarray, "slot column parameter"]:
        layout, values = self.subjects.layout, values.copy()
        size, q = layout.n_terms, layout.n_effects
        for j, rows in enumerate(each):
            own, found = values[:, j], curves.scored(layout, j, rows, values[:, j, :, None], np)
            score, steps = np.einsum("kn,kpn->kp", chances, found.score), []
            for part, information in (score[:, :size], found.of_terms), (score[:, size:], found.of_spreads):
                information = np.einsum("kn,kabn->kab", chances + damping, information)
                units = np.sqrt(np.diagonal(information, 0, 1, 2))[..., None] + 1e-100
                information = information / units / units.mT + 1e-6 * np.eye(units.shape[1])
                steps.append((np.linalg.solve(information, part[..., None] / units) / units)[..., 0])
            own[:, :size] += steps[0] / np.maximum(
                layout.is_count[j] * np.linalg.norm(steps[0], axis=1, keepdims=True), 1
            )
            least = np.maximum(
                own[:, size] / 10, self.sizes.step[j] ** 2 / 12 + counts.LEAST_DISPERSION * layout.is_count[j]
            )
            own[:, size:] += steps[1]
            own[:, size] = np.maximum(own[:, size], least)
            variances, axes = np.linalg.eigh(curves.covariance(own[..., None], q)[..., 0])
            own[:, size + 1 :] = ((axes * variances.clip(0)[:, None]) @ axes.mT)[:, *np.tril_indices(q)]
        return values


def _whitened(rows: curves.Packed, own: Float[np.ndarray, "parameter 1"]) -> Float[np.ndarray, "subject q"]:
    """Standard normal under the law. NaN for a subject whose rows do not show all its effects."""
    pulls, covariances = (np.moveaxis(part, -1, 0) for part in curves.effects_given(rows, own))
    variances, axes = np.linalg.eigh(covariances)
    variances = np.where(variances > 1e-9 * variances[:, -1:], variances, np.nan)
    return ((axes / np.sqrt(variances)[:, None]) @ axes.mT @ pulls)[..., 0]


@dataclass(frozen=True)
class Visit(Linked):
    """One normal response. Its spread is the residual variance, and `effects` are their covariance."""

    random: Basis | None
    centre: Float[np.ndarray, " covariate"]

    @cached_property
    def moments(self) -> Moments:
        own = self.parameters
        return Moments(own["centres"], own["spreads"] + np.trace(own["effects"], 0, 2, 3), own["slopes"])

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        variances = self._variances(x)
        terms = (
            -((observed.y - self.predictors(x)[:, 0]) ** 2 / variances + np.log(2 * np.pi * variances)) / 2
        )
        return log_factors + np.where(np.isnan(observed.y), 0, terms)

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        z, own = self.effects_at(x), self.parameters
        variances = own["spreads"][slots, 0, draws] + np.einsum(
            "...a,...ab,...b", z, own["effects"][slots, 0, :, :, draws], z
        )
        return generator.normal(self.predictors_of(slots, draws, x), np.sqrt(variances)[..., None])

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        means, variances = np.broadcast_arrays(self.predictors(x), self._variances(x)[:, None])
        return np.array([means, means**2 + variances])

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        means, variances = np.broadcast_arrays(self.predictors(x)[:, 0], self._variances(x))
        return Symmetric(means[slots, :, draws], np.sqrt(variances[slots, :, draws]))

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair 1"]:
        """For rows that are all one subject's."""
        z, own = self.effects_at(x), self.parameters
        covariances = z @ own["effects"][:, 0, ..., 0] @ z.T + own["spreads"] * np.eye(len(x))
        means = np.broadcast_to(self.predictors(x)[:, 0], (len(covariances), len(x), 1))
        one, other, gaps = covariances[pair[0]], covariances[pair[1]], means[pair[0]] - means[pair[1]]
        log_dets = np.linalg.slogdet([(one + other) / 2, one, other])[1]
        of_spreads = (not same_size) * (log_dets[0] / 2 - log_dets[1] / 4 - log_dets[2] / 4)
        return (gaps * np.linalg.solve((one + other) / 2, gaps)).sum(axis=1) / 8 + of_spreads[:, None]

    def effects_at(self, x: Float[np.ndarray, "*stack covariate"]) -> Float[np.ndarray, "*stack q"]:
        return self.random.at(x + self.centre) if self.random else x[..., :0]

    def _variances(self, x: Covariates) -> Terms:
        z, own = self.effects_at(x), self.parameters
        return own["spreads"] + np.einsum("ra,kabs,rb->krs", z, own["effects"][:, 0], z, optimize=True)
