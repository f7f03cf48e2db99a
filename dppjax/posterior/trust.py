"""The checks of the density, and of the mode that the chains are in. Both often settle long before K does."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from dppjax.data.names import count
from dppjax.data.observed import Seen
from dppjax.diagnostics.traces import Trace
from dppjax.diagnostics.verdict import find_problems, find_unjudged
from dppjax.engine.problem import Problem
from dppjax.engine.run import Run
from dppjax.engine.search import Search, searched_rows
from dppjax.engine.teams import is_behind
from dppjax.numerics.sorting import sorted_rows, spread
from dppjax.posterior.arrays import log_sum, sample_slots, softmax
from dppjax.posterior.mixture import Mixture
from dppjax.tables import told_apart

N_ROWS, MOST_CHAINS, TOTAL_DRAWS = 16, 64, 4096
RIVAL_DRAWS = 8
# The search must win by this much in log likelihood, plus this much a row, since both estimates are rough.
FAR_BETTER, MORE_PER_ROW = 20.0, 0.02
AtRows = Float[np.ndarray, "quantity chain draw"]


class Trust:
    """Each list has a sentence for each check that fails."""

    def __init__(self, run: Run) -> None:
        self.run, self.unjudged = run, find_unjudged(run.traces)

    @cached_property
    def missed_mode(self) -> list[str]:
        """Fails if a separate search beats all chains, both in likelihood and in posterior probability."""
        run, view = self.run, self.run.view
        if self.unjudged or not view.d or not len(rows := searched_rows(view)):
            return []
        mixture = Mixture.from_run(run, spread(run.draws.n_components.size, RIVAL_DRAWS))
        y = _true_values(mixture.select(np.arange(1)), view.seen[rows], view.x[rows])
        search = Search(Problem.of(view, run.model, run.settings.dtype), y)
        (shares, log_likelihood), terms = search.best(), mixture.log_joint(y, view.x[rows])
        gain = log_likelihood - log_sum(terms.copy()).sum(axis=0).max()
        if not gain > (margin := FAR_BETTER + MORE_PER_ROW * len(rows)):
            return []
        of_chains = max(map(search.log_evidence, np.moveaxis(softmax(terms), 2, 0)))
        if search.log_evidence(shares) - of_chains < margin:
            return []
        return [
            "every chain has missed a far better fit: a separate search finds "
            f"{count(len(shares), 'component')} with a log likelihood that is higher by {gain:,.0f}"
        ]

    @cached_property
    def density(self) -> list[str]:
        if self.unjudged:
            return self.unjudged
        return self._left_behind() or _judged("the density", self._at_rows[0], "its height")

    @cached_property
    def mean(self) -> list[str]:
        unit = "the response's standard deviation"
        if self.unjudged or not self.run.view.given.d:
            return self.unjudged
        return _judged("the predicted mean", self._at_rows[1], unit)

    @cached_property
    def is_behind(self) -> Bool[np.ndarray, " chain"]:
        return is_behind(self.run)

    def _left_behind(self) -> list[str]:
        """Compares log likelihoods, since the chosen rows would miss a chain that fits other rows badly."""
        means = self.run.draws.log_likelihood.mean(axis=1)
        if not self.is_behind.any():
            return []
        return [
            f"{self.is_behind.sum()} of {len(means)} chains are trapped in a poorer fit "
            f"(their mean log likelihoods run from {' to '.join(told_apart(means.min(), means.max(), 0))})"
        ]

    @cached_property
    def _at_rows(self) -> tuple[AtRows, AtRows]:
        """The relative density, and each response's standardised mean, at rows spread through the data."""
        run, view = self.run, self.run.view
        n_chains, n_draws = run.draws.n_components.shape
        rows = sorted_rows(view.response if view.d else view.cells)[spread(view.n, N_ROWS)]
        y, x = view.seen[rows], view.x[rows]
        settings, n_chains = np.unique(x, axis=0), min(n_chains, MOST_CHAINS)
        sd = np.nanstd(np.hstack([view.response, view.given.response[:, list(view.apart)]]), axis=0)
        sd[view.d :] = np.where(np.isin(view.apart, list(view.periods)), 1, sd[view.d :])
        by_chain, means = [], []
        for chain in range(n_chains):
            mixture = Mixture.from_run(run, chain * n_draws + spread(n_draws, TOTAL_DRAWS // n_chains))
            by_chain.append(mixture.log_density(y, x))
            of_slots = [mixture.means_at(settings)[:, : view.d]]
            of_slots += [
                law.raw_moments(settings - mixture.centre)[0]
                for law in mixture.laws[view.d > 0 :]
                if law.is_numeric
            ]
            weights = np.broadcast_to(
                mixture.weights_at(settings), (mixture.n_slots, len(settings), mixture.n_draws)
            )
            mean = np.concatenate([np.einsum("krs,kdrs->drs", weights, own) for own in of_slots])
            means.append(
                (mean / np.where(sd > 0, sd, 1)[:, None, None]).reshape(
                    len(sd) * len(settings), mixture.n_draws
                )
            )
        log_densities = np.stack(by_chain, 1)
        densities = np.exp(log_densities - log_densities.max((1, 2), keepdims=True))
        return densities / densities.mean((1, 2), keepdims=True), np.stack(means, 1)


def _true_values(
    draw: Mixture, seen: Seen, x: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "row d"]:
    """Drawn for the search, which needs exact values. Even a trapped chain's draws show what it missed."""
    generator = np.random.default_rng(0)
    labels = sample_slots(draw.memberships(seen, x), generator.random((len(seen), 1))).T
    return draw.completed(seen, x, labels, 0 * labels, generator)[0, :, : draw.d]


def _judged(subject: str, values: AtRows, unit: str) -> list[str]:
    if not (failures := find_problems({str(index): Trace(trace) for index, trace in enumerate(values)})):
        return []
    problem = f"{subject} fails the checks at {len(failures)} of {count(len(values), 'point')}"
    if values.shape[1] == 1:
        return [problem]
    gap = values.mean(2).std(1, ddof=1).mean()
    return [f"{problem} (it varies between chains by {gap:.{1 if gap > 0.01 else 2}%} of {unit})"]
