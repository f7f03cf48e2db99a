"""The hidden cells of subjects, given the rest of each one's rows. A forecast is a row that is blank."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from jaxtyping import Float, Int, PRNGKeyArray

from dppjax import checks
from dppjax.data.limits import MAX_RESPONSES, check_size
from dppjax.data.names import match_name
from dppjax.data.observed import Observed
from dppjax.data.table import column_names
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics import curves
from dppjax.numerics.keys import generator_from
from dppjax.posterior.arguments import new_rows, packed
from dppjax.posterior.arrays import blocks, softmax
from dppjax.posterior.frames import cells_frame, fitted_index, labels_of
from dppjax.posterior.laws.curves import Trajectories, Visit
from dppjax.posterior.thinning import Budget

if TYPE_CHECKING:
    import pandas as pd

_BUDGET = Budget(fewest=128, most=1024, terms=1e7)
_SAMPLED_CELLS, _COPIES = 4e6, (512, 8192)  # a mean then has an error of 1% to 4% of its standard deviation


def forecast(run: Run, rows: Any, future: Any, level: float, max_draws: int | None) -> pd.DataFrame:
    import pandas as pd

    if not (subjects := run.view.subjects):
        raise InputError("forecast needs a fit of subjects. For independent rows, use predict or impute.")
    if column_names(rows) is None or column_names(future) is None:
        raise InputError("rows and future need named columns. Pass frames or dicts.")
    frames = [
        pd.DataFrame({name: np.atleast_1d(own[name]) for name in column_names(own) or ()})
        for own in (rows, future)
    ]
    names = [match_name(subjects.owners.name, list(own)) for own in frames]
    if names[0] and not names[1] and frames[0][names[0]].nunique() == 1:
        frames[0] = frames[0].drop(columns=names[0])
    elif bool(names[0]) != bool(names[1]):
        raise InputError(
            f"Only one of rows and future has the column {subjects.owners.name!r}. Add it to both."
        )
    blanked = frames[1].drop(
        columns=[name for name in frames[1] if match_name(name, run.view.y_coding.variables)]
    )
    found = Forecasts(run, pd.concat([frames[0], blanked], ignore_index=True), None, max_draws)
    parts = dict(zip(("", " lower", " upper"), (found.means(), *found.interval(level)), strict=True))
    table = pd.DataFrame(
        {name + end: own[name] for name in run.view.given.y_names for end, own in parts.items()}
    )
    return table.iloc[len(frames[0]) :].set_axis(labels_of(future, len(blanked)))


class Forecasts:
    """With the methods of an `Imputation`. All come from draws."""

    def __init__(self, run: Run, rows: Any, x: Any, max_draws: int | None) -> None:
        view, self._given, self._mixture = run.view, rows, _BUDGET.mixture(run, max_draws)
        assert view.subjects
        seen, self._x = (view.rows.seen, view.rows.x) if rows is None else new_rows(view.rows, rows, x, True)
        self._owners = view.subjects.owners if rows is None else view.owners_of(rows, len(seen))
        self._view, self._observed = view.rows, Observed.of(seen, view.given.d, 0)
        self._packed, self._subject_x = packed(view, seen, self._x, self._owners), self._owners.means(self._x)

    def means(self) -> pd.DataFrame:
        cells = self._summarised(lambda copies: copies.mean(axis=0, keepdims=True))[0]
        return self._frame(
            np.where(np.isin(self._view.y_names, self._view.of_kind("count")), np.rint(cells), cells)
        )

    def interval(self, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        tail = (1 - checks.positive("level", level, "Try 0.9.", below=1)) / 2
        lower, upper = self._summarised(
            lambda copies: np.quantile(copies, [tail, 1 - tail], 0, method="nearest")
        )
        return self._frame(lower, np.floor), self._frame(upper, np.ceil)

    def draws(self, key: PRNGKeyArray | int, n_draws: int) -> pd.DataFrame:
        import pandas as pd

        n_draws, y = checks.whole_number("n_draws", n_draws, minimum=1), self._observed.y
        check_size("n_draws copies of the rows", n_draws * len(y), y.shape[1], MAX_RESPONSES)
        cells = np.tile(y, (n_draws, 1, 1))
        for rows, copies in self._copies(generator_from(key), n_draws):
            cells[:, rows] = copies
        return pd.concat(map(self._frame, cells), keys=range(n_draws), names=["draw"])

    def _summarised(self, statistic: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "own row d"]:
        y, is_hidden = self._observed.y, self._observed.is_hidden
        cells = np.tile(y, (len(statistic(y[:1])), 1, 1))
        n_copies = int(np.clip(_SAMPLED_CELLS / max(is_hidden.sum(), 1), *_COPIES))
        for rows, copies in self._copies(np.random.default_rng(0), n_copies):
            cells[:, rows] = statistic(copies)
        return np.where(is_hidden, cells, y)

    def _copies(
        self, generator: np.random.Generator, n_copies: int
    ) -> Iterator[tuple[Int[np.ndarray, " row"], Float[np.ndarray, "copy row d"]]]:
        """For the rows that hide values. The fitted subjects of one copy share a posterior draw."""
        mixture, of_rows = self._mixture, self._owners.of_rows
        (hiding,) = np.nonzero(self._observed.is_hidden.any(axis=1))
        subjects, shared = np.unique(of_rows[hiding]), generator.integers(mixture.n_draws, size=(n_copies, 1))
        for block in blocks(len(subjects), max(mixture.size, 64 * n_copies)):
            own = subjects[block]
            terms = mixture.log_joint(self._packed[own], self._subject_x[own])
            uniforms = generator.random((n_copies, len(own)))
            if self._given is None:
                terms, uniforms = softmax(terms) / mixture.n_draws, (shared + uniforms) / mixture.n_draws
            terms = terms.transpose(2, 0, 1).reshape(-1, len(own))
            # A new subject has not informed the posterior, so each draw counts by its density there.
            running = (terms if self._given is None else softmax(terms)).cumsum(axis=0).T
            chosen = np.transpose(
                [sums[:-1].searchsorted(one, "right") for sums, one in zip(running, uniforms.T, strict=True)]
            )
            rows = hiding[np.isin(of_rows[hiding], own)]
            yield rows, self._drawn(own, rows, *np.divmod(chosen, mixture.n_slots), generator)

    def _drawn(
        self,
        subjects: np.ndarray,
        rows: np.ndarray,
        draws: np.ndarray,
        slots: np.ndarray,
        generator: np.random.Generator,
    ) -> Float[np.ndarray, "copy row d"]:
        whole, observed, found = self._mixture.laws[0], self._observed.take(rows), []
        assert isinstance(whole, Trajectories)
        x, place = self._x[rows] - self._mixture.centre, subjects.searchsorted(self._owners.of_rows[rows])
        at = slots[:, place], draws[:, place]
        for j, (law, known) in enumerate(
            zip(whole.of_rows, whole.unpack(self._packed[subjects]), strict=True)
        ):
            if not isinstance(law, Visit):
                found.append(law.draw(*at, x, generator)[..., 0])
                continue
            means = law.predictors_of(*at, x)[..., 0]
            sds = np.sqrt(law.parameters["spreads"][at[0], 0, at[1]])
            if law.random:
                effects = _effects(known, whole.parameters["curves"][slots, j, :, draws].mT, generator)
                means = means + np.einsum("ra,cra->cr", law.effects_at(x), effects[:, place])
            side = 1.0 * (observed.above[:, j] > 0) - (observed.below[:, j] < 0)
            log_tail = np.where(side == 0, 0, scipy.special.log_ndtr(side * (means - observed.y[:, j]) / sds))
            scores = scipy.special.ndtri_exp(log_tail - generator.exponential(size=means.shape))
            found.append(means - np.where(side < 0, -1, 1) * sds * scores)
        return np.where(observed.is_hidden, np.stack(found, -1), observed.y)

    def _frame(self, cells: Float[np.ndarray, "row d"], to_whole: Any = np.rint) -> pd.DataFrame:
        view, given = self._view, self._given
        if given is None:
            return cells_frame(view, view.data.align(cells, np.nan), fitted_index(view), None, to_whole)
        return cells_frame(view, cells, labels_of(given, len(cells)), given, to_whole)


def _effects(
    rows: curves.Packed, own: Float[np.ndarray, "copy parameter subject"], generator: np.random.Generator
) -> Float[np.ndarray, "copy subject q"]:
    parts = *curves.effects_given(rows, own), curves.covariance(own, len(rows.effects))
    pulls, information, prior = (np.moveaxis(part, -1, 1) for part in parts)
    variances, axes = np.linalg.eigh(prior - prior @ information @ prior)
    return (
        prior @ pulls + axes @ (np.sqrt(variances.clip(0))[..., None] * generator.normal(size=pulls.shape))
    )[..., 0]
