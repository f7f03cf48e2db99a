"""Monte Carlo errors and convergence statistics, as the tables that users read."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from dppjax.diagnostics import verdict
from dppjax.diagnostics.traces import MIN_DRAWS, Trace, error_of_mean, is_constant
from dppjax.tables import MISSING, Section, Shown, Table, number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class CountPosterior(Shown):
    """The posterior of a count, such as K. `posterior[k]` is P(count = k), and 0 for a k never drawn.

    Attributes:
        values: Every count from the smallest drawn to the largest.
        probabilities: The share of the draws at each value.
        errors: The Monte Carlo standard errors of those shares.
        mean: The posterior mean.
        mean_error: Its Monte Carlo standard error.
    """

    values: Int[np.ndarray, " k"]
    probabilities: Float[np.ndarray, " k"]
    errors: Float[np.ndarray, " k"]
    mean: float
    mean_error: float

    # Indexing never runs out, so Python's fallback of iterating by index would never end.
    __iter__ = None

    @property
    def mode(self) -> int:
        """The most probable count."""
        return int(self.values[self.probabilities.argmax()])

    def __getitem__(self, k: int) -> float:
        return float(self.probabilities[self.values == k].sum())

    def _sections(self) -> list[Section]:
        rows = zip(self.values, self.probabilities, self.errors, strict=True)
        cells = [[str(k), f"{p:.3f}", number(error, ".3f")] for k, p, error in rows]
        caption = f"mode {self.mode}, mean {self.mean:.3f} (MC error {number(self.mean_error, '.3f')})"
        return [Section("", Table(["k", "probability", "MC error"], cells), [caption])]


def count_posterior(trace: Trace) -> CountPosterior:
    """Tabulate the draws of a count, with errors that allow for autocorrelation."""
    draws = trace.values
    values = np.arange(int(draws.min()), int(draws.max()) + 1)
    shares = np.bincount(draws.ravel())[values] / draws.size
    return CountPosterior(values, shares, trace.share_errors, float(draws.mean()), error_of_mean(draws))


@dataclass(frozen=True)
class Quantity:
    """The statistics of one quantity. Those that the run has too few chains or draws for are NaN.

    A constant quantity has error 0, R-hats of 1 and as many effective draws as draws.
    """

    mean: float
    sd: float
    mcse: float  # the Monte Carlo standard error of the mean
    ess: float
    rhat: float  # rank-normalised and split
    nested_rhat: float  # rank-normalised, over the groups of chains that share a start
    constant: bool


@dataclass(frozen=True, repr=False)
class Diagnostics(Shown):
    """Whether a run has converged. `diagnostics["n_components"].rhat` reads one statistic.

    Attributes:
        quantities: The statistics of each label-free quantity, by name.
        acceptance: The share of proposals accepted after warm-up, for each move that was tried.
        problems: One sentence for each check that fails, of the answers that the run aimed at.
        advice: Which answers can still be trusted, and what to do; empty if there are none.
    """

    quantities: dict[str, Quantity]
    acceptance: dict[str, float]
    problems: tuple[str, ...]
    advice: str
    _many_chains: bool
    _unsettled: tuple[str, ...] = ()  # of the quantities, in a run that did not aim at them

    @property
    def converged(self) -> bool:
        """True if no check fails, of the answers that the run aimed at."""
        return not self.problems

    @property
    def table(self) -> "pd.DataFrame":
        """The statistics as a data frame, with one row for each quantity."""
        import pandas as pd

        return pd.DataFrame.from_dict(
            {name: asdict(q) for name, q in self.quantities.items()}, orient="index"
        )

    def __getitem__(self, name: str) -> Quantity:
        return self.quantities[name]

    def _table(self) -> Table:
        header = ["", "mean", "sd", "MC error", "ESS", "R-hat", "nested R-hat"]
        rows = []
        for name, q in self.quantities.items():
            spread = [number(q.sd, ".3g"), number(q.mcse, ".2g"), number(q.ess, ",.0f")]
            rhats = [number(rhat, ".3f" if rhat < 100 else ".0e") for rhat in (q.rhat, q.nested_rhat)]
            cells = ["constant", *[MISSING] * 4] if q.constant else spread + rhats
            rows.append([name, number(q.mean, ".5g"), *cells])
        width = len(header) if self._many_chains else -1
        return Table(header[:width], [row[:width] for row in rows])

    def _notes(self) -> list[str]:
        notes = []
        if self.acceptance:
            notes.append("Accepted: " + ", ".join(f"{k} {v:.1%}" for k, v in self.acceptance.items()) + ".")
        if self.problems:
            notes += [f"NOT CONVERGED: {'; '.join(self.problems)}.", self.advice]
        elif self._unsettled:
            notes.append(
                f"The groups and the density pass. The run did not wait for: {'; '.join(self._unsettled)}."
            )
        elif self._many_chains:
            notes.append("Every check passes. With many short chains, read nested R-hat rather than R-hat.")
            if any(q.nested_rhat > verdict.MAX_NESTED_RHAT for q in self.quantities.values()):
                notes.append(
                    f"Nested R-hat exceeds {verdict.MAX_NESTED_RHAT}, but chance can explain that with "
                    "so few draws. A longer run would settle it."
                )
        else:
            notes.append("Every check passes.")
        return notes

    def _sections(self) -> list[Section]:
        return [Section("", self._table(), self._notes())]


def diagnose(
    traces: dict[str, Trace], acceptance: dict[str, float], problems: list[str], advice: str
) -> Diagnostics:
    others = [] if problems else verdict.find_problems(traces)
    quantities = {name: _describe(trace) for name, trace in traces.items()}
    many_chains = traces["log_likelihood"].many_chains
    return Diagnostics(quantities, acceptance, tuple(problems), advice, many_chains, tuple(others))


def _describe(trace: Trace) -> Quantity:
    values = trace.values
    if not np.isfinite(values).all():
        return Quantity(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, constant=False)
    if is_constant(values):
        return Quantity(float(values[0, 0]), 0.0, 0.0, trace.size, 1.0, 1.0, constant=True)
    long_enough, nested = values.shape[1] >= MIN_DRAWS, trace.many_chains and values.shape[1] > 1
    return Quantity(
        mean=float(values.mean(dtype=float)),
        sd=float(values.std(dtype=float, ddof=1)),
        mcse=error_of_mean(values),
        ess=trace.size if long_enough or nested else np.nan,
        rhat=trace.rhat if long_enough else np.nan,
        nested_rhat=trace.nested_rhat.value if nested else np.nan,
        constant=False,
    )
