"""Several fits of one response as one predictor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import View
from dppjax.data.kinds import unwrapped
from dppjax.data.table import column_names
from dppjax.engine.run import Run
from dppjax.errors import ConvergenceWarning, InputError, warn
from dppjax.numerics.keys import generator_from
from dppjax.posterior import densities, predictive
from dppjax.posterior.answers import SUBJECTS, Answer, Answers
from dppjax.posterior.arguments import (
    Column,
    covariates,
    quantile_levels,
    require_numeric,
    response_positions,
)
from dppjax.posterior.arrays import log_sum
from dppjax.posterior.densities import Density
from dppjax.posterior.frames import draws_index
from dppjax.posterior.quantiles import QUANTILE_BUDGET, predictive_quantiles
from dppjax.posterior.scores import Score
from dppjax.posterior.stacking import stacking_weights
from dppjax.tables import Section, Shown, Table, number

if TYPE_CHECKING:
    import pandas as pd


class Stack(Shown):
    """The predictor p(y | x) = Σ_m w_m p_m(y | x), with the weights that give the best leave-one-out score.

    Its methods take what those of a `Fit` do, and give the same shapes. Each fit reads its own covariates
    from `x`, and one without covariates ignores it.
    """

    def __init__(self, named: dict[str, Answers]) -> None:
        """The fits must be of the same response."""
        self._named, tables = named, [answers.given for answers in named.values()]
        # Every answer has the rows and axes of these data: those of a fit with covariates, if there is one.
        self._view = next((view for view in tables if view.x_names), tables[0])
        self._counts = next(iter(named.values())).run.view.counts
        self._left_out = np.column_stack([answers.scores().leave_one_out for answers in named.values()])
        self._weights = stacking_weights(self._left_out, self._counts)
        self._shares = self._weights[self._weights > 0]
        self._used = [name for name, weight in zip(named, self._weights, strict=True) if weight]

    @property
    def weights(self) -> pd.Series:
        """By the fits' names. They add up to 1, and are not the probabilities that the models are true."""
        import pandas as pd

        return pd.Series(self._weights, pd.Index(list(self._named), name="fit"), name="weight", copy=True)

    def lpml(self) -> Score:
        """The sum of its leave-one-out log densities. It is a little high, since it chose the weights."""
        terms = self._left_out.T[self._weights > 0] + np.log(self._shares)[:, None]
        return Score(log_sum(terms), None, self._counts)

    def predict(self, x: Any = None, *, max_draws: int | None = None) -> Float[np.ndarray, "..."]:
        """E(y | x), as in `Fit.predict`."""
        runs = self._runs("mean")
        means = [predictive.mean(run, self._of_rows(run, x), max_draws) for run in runs]
        shape = self._n_rows(x), self._view.d
        by_row = np.array([np.broadcast_to(own.reshape(-1, self._view.d), shape) for own in means])
        for j, period in self._view.periods.items():
            by_row[..., j] = unwrapped(by_row[..., j], period, self._shares[:, None])
        return predictive.presented(np.tensordot(self._shares, by_row, 1), self._view, x)

    def predict_quantiles(
        self, x: Any = None, probabilities: ArrayLike = (0.05, 0.5, 0.95), *, max_draws: int | None = None
    ) -> Float[np.ndarray, "..."]:
        """Quantiles of a new response given x, as in `Fit.predict_quantiles`."""
        require_numeric(self._view.y_names)
        levels, runs = quantile_levels(probabilities), self._runs("density")
        designs, n_rows = [covariates(run.view, self._own_x(run, x)) for run in runs], self._n_rows(x)
        fits = [
            (share, QUANTILE_BUDGET.mixture(run, max_draws), np.broadcast_to(own, (n_rows, own.shape[1])))
            for share, run, own in zip(self._shares, runs, designs, strict=True)
        ]
        return predictive.presented(predictive_quantiles(fits, self._view.d, levels), self._view, x)

    def predict_draws(
        self, key: PRNGKeyArray | int, x: Any = None, n_draws: int = 1000, *, frame: bool = False
    ) -> Any:
        """New responses given x, as in `Fit.predict_draws`. The rows of a draw come from one fit."""
        n_draws, generator = checks.whole_number("n_draws", n_draws, minimum=1), generator_from(key)
        runs = self._runs("density")
        given, n_rows, pieces = [self._of_rows(run, x) for run in runs], self._n_rows(x), []
        for run, own, count in zip(runs, given, generator.multinomial(n_draws, self._shares), strict=True):
            if size := int(count) * (1 if run.view.x_names else n_rows):
                pieces.append(predictive.simulate(run, int(generator.integers(2**63)), own, size, frame))
        order = generator.permutation(n_draws)
        if frame:
            import pandas as pd

            positions = np.add.outer(order * n_rows, range(n_rows)).ravel()
            shuffled = pd.concat(pieces, ignore_index=True).iloc[positions]
            return shuffled.set_axis(draws_index(self._view, x, n_draws, n_rows))
        values = np.concatenate([piece.reshape(-1, n_rows, self._view.d) for piece in pieces])[order]
        values = predictive.presented(values.swapaxes(0, 1), self._view, x)
        return values.swapaxes(0, 1) if self._view.x_names else values

    def log_predictive_density(
        self, y: Any, x: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, " row"]:
        """log p(y | x, data) for each new row."""
        terms = [
            densities.log_predictive_density(run, y, self._own_x(run, x), max_draws)
            for run in self._runs("density")
        ]
        return log_sum(np.array(terms) + np.log(self._shares)[:, None])

    def density(
        self,
        grid: ArrayLike | None = None,
        x: Any = None,
        level: float = 0.9,
        *,
        columns: Column | Sequence[Column] | None = None,
        max_draws: int | None = None,
    ) -> Density:
        """As `Fit.density`. The band's ends are weighted means of the fits', as if those erred together."""
        bands: list[tuple[np.ndarray, ...]] = []
        for run in self._runs("density"):
            own = densities.density(run, grid, self._own_x(run, x), level, columns, max_draws)
            grid, bands = own.grid, [*bands, (own.mean, own.lower, own.upper)]
        shape = own.grid.shape if len(response_positions(self._view, columns)) == 1 else own.grid.shape[:-1]
        if x is not None and (n_rows := self._n_rows(x)) > 1:
            shape = (n_rows, *shape)
        spread = [[np.broadcast_to(values, shape) for values in band] for band in bands]
        mean, lower, upper = np.tensordot(self._shares, spread, 1)
        return Density(own.grid, mean, lower, upper, own.level)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the answers that the fits remember, which may be large."""
        return _of_runs, ({name: answers.run for name, answers in self._named.items()},)

    def _sections(self) -> list[Section]:
        rows = [
            [name, number(weight, ".2f")] for name, weight in zip(self._named, self._weights, strict=True)
        ]
        return [Section("", Table(["", "weight"], rows), [f"The stack has an LPML of {self.lpml():.2f}."])]

    def _runs(self, answer: Answer) -> list[Run]:
        """The runs that have some weight, with a warning for each in which this answer has not settled."""
        for name in self._used:
            if problems := self._named[name].problems_of(answer):
                warn(
                    f"{SUBJECTS[answer].capitalize()} of the stacked fit {name!r} may be wrong: "
                    f"{'; '.join(problems)}. Extend that fit, or compare the others without it.",
                    ConvergenceWarning,
                )
        return [self._named[name].population for name in self._used]

    def _own_x(self, run: Run, x: Any) -> Any:
        """The `x` to pass to one fit: None if it has no covariates."""
        if x is None or not self._view.x_names:
            return x
        if not run.view.x_names:
            return None
        for other in (answers.given for answers in self._named.values()):
            _check_one_x_serves(run.view, other, has_names=column_names(x) is not None)
        return x

    def _of_rows(self, run: Run, x: Any) -> Any:
        """As `_own_x`, but None becomes the fitted rows, without dropped ones that another fit may lack."""
        return run.view.x if x is None and run.view.x_names else self._own_x(run, x)

    def _n_rows(self, x: Any) -> int:
        return len(covariates(self._view, x))


def _of_runs(named: dict[str, Run]) -> Stack:
    return Stack({name: Answers(run) for name, run in named.items()})


def _check_one_x_serves(one: View, other: View, has_names: bool) -> None:
    if other.x_names and not has_names and one.x_names != other.x_names:
        raise InputError(
            "x has no names, and the stacked fits have different covariates. Pass a frame or a dict that has "
            "those of them all."
        )
    for name in sorted(set(one.x_names) & set(other.x_names)):
        ours, theirs = (view.x[:, view.x_names.index(name)] for view in (one, other))
        if not np.allclose(ours, theirs, atol=0):
            raise InputError(
                f"The stacked fits have different values under the covariate {name}, so one x cannot serve "
                "them all. Fit them to frames or dicts that give each covariate a name of its own."
            )
