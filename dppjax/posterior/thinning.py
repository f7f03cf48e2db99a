"""How many of a run's draws an answer uses."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from dppjax.checks import whole_number
from dppjax.data import View
from dppjax.engine.run import Run
from dppjax.numerics.sorting import spread
from dppjax.posterior.mixture import Mixture

_INTERVAL_TERMS = 120  # a cell with an interval takes as long as this many exact cells
_OTHER_TERMS, _LEVELS_A_TERM = (
    20,
    20,
)  # a count or an angle takes as long as so many; and so many levels as one
_MOST_TERMS, _LEAST_DRAWS = 5e8, 64  # work beyond some seconds gets even fewer draws than `fewest`
_SLOW_TERMS = 1e9
_MOST_ENTRIES = 2**24  # of the covariances, of which an answer holds several copies


def n_terms(view: View) -> float:
    """The cost of one component's density at all the rows, where one row of one column costs 1."""
    if view.subjects:
        return view.seen.size * (1 + view.subjects.layout.by_row)
    observed = view.observed
    return (
        view.n * (1 + view.d + _OTHER_TERMS * len(view.apart) + sum(view.n_levels) / _LEVELS_A_TERM)
        + _OTHER_TERMS * len(view.scales) * view.n * bool(view.x.size)
        + view.d * observed.has_error.sum()
        + _INTERVAL_TERMS * observed.is_interval.sum()
    ) / 2


def _mean_slots(run: Run) -> float:
    some = Mixture.from_run(run, spread(run.draws.n_components.size, _LEAST_DRAWS))
    return np.isfinite(some.log_weights).sum(axis=0).mean()


@dataclass(frozen=True)
class Budget:
    """How many draws an answer uses unless told: `most`, or fewer if the data are large or wide.

    The number depends on the fit alone, so the answer at a point does not depend on the other points asked
    for. Large data pin the parameters down, so fewer draws give the same absolute Monte Carlo error.
    """

    fewest: int
    most: int
    terms: float  # rows × components × draws

    def choose(self, run: Run, max_draws: int | None, n_columns: int = 1) -> Int[np.ndarray, " draw"]:
        """Indices for `Mixture.from_run`, evenly spread over the chains and along them.

        With factors, an answer may be of more columns than the mixture has.
        """
        n_chains, n_draws = run.draws.n_components.shape
        if max_draws is None:
            n_slots = _mean_slots(run)
            terms_per_draw = n_terms(run.view) * n_slots
            affordable = min(
                self.terms / terms_per_draw,
                _MOST_ENTRIES / (n_slots * (max(run.view.d, n_columns) ** 2 + sum(run.view.n_levels))),
            )
            fewest = np.clip(_MOST_TERMS / terms_per_draw, min(_LEAST_DRAWS, self.fewest), self.fewest)
            max_draws = int(np.clip(affordable, fewest, self.most))
        return spread(n_chains * n_draws, whole_number("max_draws", max_draws, minimum=1))

    def is_slow(self, run: Run) -> bool:
        """Whether even its fewest draws would take more than some seconds."""
        return n_terms(run.view) * _mean_slots(run) * len(self.choose(run, None)) > _SLOW_TERMS

    def mixture(self, run: Run, max_draws: int | None) -> Mixture:
        return Mixture.from_run(run, self.choose(run, max_draws))


BUDGET = Budget(fewest=256, most=8192, terms=1e8)
"""For posterior means of bounded quantities, which get a Monte Carlo error of about 1% of their sd."""
