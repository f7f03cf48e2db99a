"""Several fits of one response as one predictor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import Data
from dppjax.data.table import column_names
from dppjax.engine.run import Run
from dppjax.errors import ConvergenceWarning, InputError, warn
from dppjax.numerics.keys import generator_from
from dppjax.posterior import densities, predictive
from dppjax.posterior.answers import SUBJECTS, Answer, Answers
from dppjax.posterior.arguments import Column, covariates, require_numeric, response_positions
from dppjax.posterior.chances import log_sum
from dppjax.posterior.densities import Density
from dppjax.posterior.frames import fitted_index, labels_of
from dppjax.posterior.scores import Score
from dppjax.posterior.stacking import stacked_quantiles, stacking_weights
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
        self._named, tables = named, [answers.data for answers in named.values()]
        # The rows and the axes of every answer are those of this fit's.
        self._data = next((data for data in tables if data.x_names), tables[0])
        self._left_out = np.column_stack([answers.scores().leave_one_out for answers in named.values()])
        self._weights = stacking_weights(self._left_out, self._data.counts)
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
        return Score(log_sum(terms), None, self._data.counts)

    def predict(self, x: Any = None, *, max_draws: int | None = None) -> Float[np.ndarray, "..."]:
        """E(y | x), as in `Fit.predict`."""
        runs = self._runs("mean")
        means = [predictive.mean(run, self._of_rows(run, x), max_draws) for run in runs]
        shape = (self._n_rows(x), *self._column_axis)
        stacked = np.tensordot(self._shares, [np.broadcast_to(own, shape) for own in means], 1)
        return self._presented(stacked, x)

    def predict_quantiles(
        self, x: Any = None, probabilities: ArrayLike = (0.05, 0.5, 0.95), *, max_draws: int | None = None
    ) -> Float[np.ndarray, "..."]:
        """Quantiles of a new response given x, as in `Fit.predict_quantiles`."""
        require_numeric(self._data.y_names)
        levels = np.array(checks.numbers("probabilities", probabilities, positive=True, below=1, max_ndim=1))
        runs = self._runs("density")
        designs, n_rows = [covariates(run.data, self._given(run, x)) for run in runs], self._n_rows(x)
        designs = [np.broadcast_to(design, (n_rows, design.shape[1])) for design in designs]
        parts = list(zip(self._shares, runs, designs, strict=True))
        found = [stacked_quantiles(parts, j, levels.ravel(), max_draws) for j in range(self._data.d)]
        return self._presented(np.stack(found, -1).reshape(n_rows, *levels.shape, *self._column_axis), x)

    def predict_draws(
        self, key: PRNGKeyArray | int, x: Any = None, n_draws: int = 1000, *, frame: bool = False
    ) -> Any:
        """New responses given x, as in `Fit.predict_draws`. The rows of a draw come from one fit."""
        n_draws, generator = checks.whole_number("n_draws", n_draws, minimum=1), generator_from(key)
        runs = self._runs("density")
        given, n_rows, pieces = [self._of_rows(run, x) for run in runs], self._n_rows(x), []
        for run, own, count in zip(runs, given, generator.multinomial(n_draws, self._shares), strict=True):
            if size := int(count) * (1 if run.data.x_names else n_rows):
                pieces.append(predictive.simulate(run, int(generator.integers(2**63)), own, size, frame))
        order = generator.permutation(n_draws)
        if frame:
            return self._frame(pieces, order, x)
        values = np.concatenate([piece.reshape(-1, n_rows, *self._column_axis) for piece in pieces])[order]
        values = self._presented(values.swapaxes(0, 1), x)
        return values.swapaxes(0, 1) if self._data.x_names else values

    def log_predictive_density(
        self, y: Any, x: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, " row"]:
        """log p(y | x, data) for each new row."""
        terms = [
            densities.log_predictive_density(run, y, self._given(run, x), max_draws)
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
            own = densities.density(run, grid, self._given(run, x), level, columns, max_draws)
            grid, bands = own.grid, [*bands, (own.mean, own.lower, own.upper)]
        shape = own.grid.shape if len(response_positions(self._data, columns)) == 1 else own.grid.shape[:-1]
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
        """Those with some weight."""
        for name in self._used:
            if problems := self._named[name].problems_of(answer):
                warn(
                    f"{SUBJECTS[answer].capitalize()} of the stacked fit {name!r} may be wrong: "
                    f"{'; '.join(problems)}. Extend that fit, or compare the others without it.",
                    ConvergenceWarning,
                )
        return [self._named[name].run for name in self._used]

    def _given(self, run: Run, x: Any) -> Any:
        """What a fit takes of x."""
        if x is None or not self._data.x_names:
            return x
        if not run.data.x_names:
            return None
        for other in (answers.data for answers in self._named.values()):
            _check_one_x_serves(run.data, other, has_names=column_names(x) is not None)
        return x

    def _of_rows(self, run: Run, x: Any) -> Any:
        """The same, but without the rows that the fit dropped, which another may never have had."""
        return run.data.x if x is None and run.data.x_names else self._given(run, x)

    def _n_rows(self, x: Any) -> int:
        return len(covariates(self._data, x))

    @property
    def _column_axis(self) -> tuple[int, ...]:
        return () if self._data.d == 1 else (self._data.d,)

    def _presented(self, values: Float[np.ndarray, "row ..."], x: Any) -> Float[np.ndarray, "..."]:
        if not self._data.x_names:
            return values[0]
        return self._data.align(values, np.nan) if x is None else values

    def _frame(self, pieces: list[pd.DataFrame], order: Int[np.ndarray, " draw"], x: Any) -> pd.DataFrame:
        import pandas as pd

        data, n_rows = self._data, self._n_rows(x)
        rows = fitted_index(data)[data.kept] if x is None and data.x_names else labels_of(x, n_rows)
        levels = [range(len(order)), pd.Index(rows, tupleize_cols=False)]
        index = pd.MultiIndex.from_product(levels, names=["draw", "row"])
        shuffled = pd.concat(pieces, ignore_index=True).iloc[
            np.add.outer(order * n_rows, range(n_rows)).ravel()
        ]
        return shuffled.set_axis(index if data.x_names else index.droplevel("row"))


def _of_runs(named: dict[str, Run]) -> Stack:
    return Stack({name: Answers(run) for name, run in named.items()})


def _check_one_x_serves(one: Data, other: Data, has_names: bool) -> None:
    if other.x_names and not has_names and one.x_names != other.x_names:
        raise InputError(
            "x has no names, and the stacked fits have different covariates. Pass a frame or a dict that has "
            "those of them all."
        )
    for name in sorted(set(one.x_names) & set(other.x_names)):
        ours, theirs = (data.x[:, data.x_names.index(name)] for data in (one, other))
        if not np.allclose(ours, theirs, atol=0):
            raise InputError(
                f"The stacked fits have different values under the covariate {name}, so one x cannot serve "
                "them all. Fit them to frames or dicts that give each covariate a name of its own."
            )
