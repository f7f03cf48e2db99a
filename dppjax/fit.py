"""`Fit`: the one object through which users read a posterior. The work is done in the layers below."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import Data
from dppjax.diagnostics.statistics import CountPosterior, Diagnostics
from dppjax.engine import loop, storage
from dppjax.engine.clock import Bar, Clock
from dppjax.engine.run import Run
from dppjax.engine.storage import PathLike
from dppjax.errors import warn
from dppjax.model.model import Model
from dppjax.numerics.host import one_blas_thread
from dppjax.posterior import densities, predictive, replication, scores
from dppjax.posterior.answers import Answer, Answers, Judge
from dppjax.posterior.arguments import Column, new_units, warn_if_outside
from dppjax.posterior.clustering.clusters import Clustering
from dppjax.posterior.clustering.search import Loss
from dppjax.posterior.components import Components, Factors, named_components
from dppjax.posterior.densities import Density
from dppjax.posterior.forecasts import forecast
from dppjax.posterior.grouping.cut import SEPARATION, Cut
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.grouping.ladder import Ladder
from dppjax.posterior.imputation import imputation
from dppjax.posterior.remedies import advice
from dppjax.posterior.scores import Score
from dppjax.posterior.stages import Deferred, Sampled, to_save
from dppjax.posterior.unusual import unusual
from dppjax.posterior.warnings import warn_if_full, warn_if_unconverged, warn_if_unsettled
from dppjax.report.export import to_arviz
from dppjax.report.methods import method, with_cut
from dppjax.report.plots import chains, checking, curves, heatmap, page, partitions, profiles, repulsion, tree
from dppjax.report.summary import groups_alone, headline, summarise
from dppjax.tables import Section, Shown

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 2  # failed checks in one warning


class Fit(Shown):
    """The posterior of one model given one data set, as returned by `run_chains` and `load`.

    Answers are in the data's units and do not depend on how the components are labelled. Those that take
    `max_draws` use an evenly spread subset of the draws, sized for the data; pass a larger number to lower
    the Monte Carlo error. Answers with one value per row follow the rows as given, dropped ones included.
    """

    def __init__(self, stage: Run | Sampled | Deferred) -> None:
        self._stage = Sampled(stage) if isinstance(stage, Run) else stage

    @property
    def data(self) -> Data:
        """The data that were fitted."""
        return self._ladder.view.data

    @property
    def model(self) -> Model:
        """The model, with every default filled in."""
        return self._ladder.model

    @property
    def factors(self) -> Factors | None:
        """The scores and loadings of a model with factors, or else None."""
        return Factors(self._ladder.view) if self._ladder.view.projection else None

    @property
    def capacity(self) -> int:
        """The most components that a chain has room for."""
        return self._run.settings.capacity

    @property
    def n_chains(self) -> int:
        """The number of chains."""
        return self._run.settings.n_chains

    @property
    def n_draws(self) -> int:
        """The number of draws in each chain so far."""
        return self._run.draws.n_components.shape[1]

    @property
    def complete(self) -> bool:
        """Whether the run has finished. If not, `resume()` finishes it."""
        return self._run.complete

    @property
    def n_components(self) -> Int[np.ndarray, "chain draw"]:
        """K, which counts empty components too."""
        return self._run.draws.n_components

    @property
    def n_clusters(self) -> Int[np.ndarray, "chain draw"]:
        """The number of components that hold at least one row."""
        return self._run.draws.n_clusters

    @property
    def rho(self) -> Float[np.ndarray, "chain draw"] | None:
        """The DPP's intensity ρ, or None if the model has none."""
        return self._run.draws.hyperparameters.get("rho")

    @property
    def nu(self) -> Float[np.ndarray, "chain draw"] | None:
        """The DPP's shape ν, or None if the model has none."""
        return self._run.draws.hyperparameters.get("nu")

    @property
    def hyperparameters(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Those that the model has of rho, nu, mass, variance_scale, variance_shape, slope_scale and df."""
        return {
            name: values[..., 0] if values.shape[2:] == (1,) else values
            for name, values in self._run.draws.hyperparameters.items()
        }

    @property
    def log_likelihood(self) -> Float[np.ndarray, "chain draw"]:
        """The log likelihood of all the data, with the labels summed out.

        With limits or ratings it is an estimate, given the chain's latent values. `lppd` gives a score.
        """
        return self._run.draws.log_likelihood

    @cached_property
    def components(self) -> Components:
        """Every draw of the weights, locations, variances and slopes."""
        return named_components(self._answers.run)

    @property
    def acceptance_rates(self) -> dict[str, float]:
        """The share of proposals accepted after warm-up, for each move that was tried."""
        return self._run.acceptance_rates

    def posterior_k(self) -> CountPosterior:
        """The posterior of the number of components, with Monte Carlo errors."""
        counts = self._checked("components").counts
        return counts.get("components") or counts["clusters"]

    def posterior_clusters(self) -> CountPosterior:
        """The posterior of the number of occupied components, with Monte Carlo errors."""
        return self._checked("components").counts["clusters"]

    def density(
        self,
        grid: ArrayLike | None = None,
        x: Any = None,
        level: float = 0.9,
        *,
        columns: Column | Sequence[Column] | None = None,
        max_draws: int | None = None,
    ) -> Density:
        """The posterior mean density of the response, with a pointwise credible band.

        Args:
            grid: Where to evaluate it. For several columns, the last axis holds a point's coordinates. The
                default covers the data, for one or two columns.
            x: Covariates to condition on. One row gives arrays shaped like the grid, and several add a
                leading axis. None averages over the fitted rows.
            level: The posterior probability of the band at each point.
            columns: Names or positions of response columns, for their marginal density.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return densities.density(self._checked("density").population, grid, x, level, columns, max_draws)

    def predict(self, x: Any = None, *, max_draws: int | None = None) -> Float[np.ndarray, "..."]:
        """E(y | x), with axes (row, column).

        Here and in the next two methods, there is no row axis without covariates, and no column axis for one
        response.

        Args:
            x: Rows of covariates. None means the fitted rows.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return predictive.mean(self._checked("mean").population, x, max_draws)

    def predict_quantiles(
        self, x: Any = None, probabilities: ArrayLike = (0.05, 0.5, 0.95), *, max_draws: int | None = None
    ) -> Float[np.ndarray, "..."]:
        """Quantiles of a new response given x, with axes (row, probability, column).

        Args:
            x: Rows of covariates. None means the fitted rows.
            probabilities: Of the quantiles, each between 0 and 1.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return predictive.quantiles(self._checked("density").population, x, probabilities, max_draws)

    def predict_draws(
        self, key: PRNGKeyArray | int, x: Any = None, n_draws: int = 1000, *, frame: bool = False
    ) -> Any:
        """New responses given x, with axes (draw, row, column). A draw's rows share one posterior draw.

        Args:
            key: A JAX key, or an integer seed.
            x: Rows of covariates. None means the fitted rows.
            n_draws: How many to make for each row.
            frame: To get a frame, indexed by draw and row. Unlike the array, it holds the categories too.
        """
        return predictive.simulate(self._checked("density").population, key, x, n_draws, frame)

    def predictive_check(self, level: float = 0.9) -> pd.DataFrame:
        """Each response's moments, quantiles or category shares, beside those of tables that the fit makes.

        `expected`, `lower` and `upper` describe those tables, and `p` is the share of them in which the
        statistic exceeds the `observed` one. A `p` near 0 or 1 marks something that the model misses.
        The last rows, such as ("a & b", "residual"), are the bivariate residuals of the pairs of columns that
        the fit leaves most dependent. A small `p` marks those.

        Args:
            level: The share of those tables that lies between `lower` and `upper`.
        """
        return replication.predictive_check(self._answers.run, level)

    def log_predictive_density(
        self, y: Any, x: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, " row"]:
        """log p(y | x, data) for each new row. New rows that have errors come as a `Data`.

        With subjects it is of each one's rows together, in order of their identifiers.

        Args:
            y: New rows of the responses, in any form that `Data` takes.
            x: Their covariates: one row for each, or one for all.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return densities.log_predictive_density(self._checked("density").population, y, x, max_draws)

    def impute(self, rows: Any = None, x: Any = None, *, max_draws: int | None = None) -> pd.DataFrame:
        """The responses, with each blank replaced by its posterior mean or its likeliest category.

        A censored cell, or one with a known error, gets the posterior mean of its true value.
        The frame has the index and dtypes of the rows as given, so nullable integers are rounded.

        Args:
            rows: New rows, in place of the fitted ones. A column that a frame or dict lacks is blank, so
                this predicts any response from the others. Results are on the scale of a formula's left.
            x: Their covariates, unless `rows` holds them.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return imputation(self._answers.population, rows, x, max_draws).means()

    def impute_interval(
        self, rows: Any = None, x: Any = None, level: float = 0.9, *, max_draws: int | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of each hidden numeric value's interval. An exact cell is both.

        Args:
            rows, x: New rows and their covariates, as in `impute`.
            level: The posterior probability of each interval.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return imputation(self._answers.population, rows, x, max_draws).interval(level)

    def impute_draws(
        self, key: PRNGKeyArray | int, rows: Any = None, x: Any = None, n_draws: int = 20
    ) -> pd.DataFrame:
        """Completed copies of the rows, one below another. `.loc[i]` is copy i.

        Args:
            key: A JAX key, or an integer seed.
            rows, x: New rows and their covariates, as in `impute`.
            n_draws: The number of copies.
        """
        return imputation(self._answers.population, rows, x, None).draws(key, n_draws)

    def forecast(
        self, rows: Any, future: Any, level: float = 0.9, *, max_draws: int | None = None
    ) -> pd.DataFrame:
        """Subjects' responses at other covariates, given their rows so far, with prediction intervals.

        Args:
            rows: A frame or dict of the subjects' responses and covariates. Without the column that names
                the subjects, all are one subject's.
            future: The covariates to forecast at, with that column too.
            level: The probability of each interval.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return forecast(self._answers.population, rows, future, level, max_draws)

    def unusual(self, y: Any = None, x: Any = None) -> pd.DataFrame:
        """For each row, the `share` of the population that is less likely, and the `column` most to blame.

        The share is of rows with the same covariates and blanks, so for rows that the fit describes it is
        uniform. It comes from 200 to 10,000 simulated rows.

        Args:
            y: New rows of the responses, in place of the fitted ones.
            x: Their covariates: one row for each, or one for all.
        """
        return unusual(self._answers.population, y, x)

    def groups(
        self,
        separation: float = SEPARATION,
        *,
        n: int | None = None,
        sample_size: int | None = None,
        level: float = 0.9,
        max_draws: int | None = None,
    ) -> Groups:
        """The groups in the data. A skewed or heavy-tailed one takes several components, which this joins.

        They are found by fits of a few hundred rows at a time, since more rows only show that no real group
        is normal. Components are joined where one law with a single peak explains their rows about as well.

        Args:
            separation: Components that are no further apart are joined in any case. It is a distance between
                two equal normals, in standard deviations. Larger values give fewer groups.
            n: The number of groups, in place of a separation. It may be up to the most clusters in any draw.
            sample_size: The rows that each fit sees. By default it is the size at which independent fits
                agree best. Larger values give finer groups, and the table's own size uses all its rows.
            level: The probability of the intervals, and of the partitions that count as credible.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        cut = Cut.of(separation, n, sample_size, "n")
        groups = self._stage.grouping.groups(cut, level, max_draws)
        groups._fit = self
        warn_if_unsettled("groups", groups.problems, groups._remedy())
        return groups

    def partition(self, loss: Loss = "binder", *, max_draws: int | None = None) -> Int[np.ndarray, " row"]:
        """The clustering with the least posterior expected loss that a deterministic search finds.

        Labels count from 0 in order of the clusters' mean response. A dropped row has -1.

        Args:
            loss: "binder" counts the pairs wrongly joined or parted, and tends to leave uncertain rows in
                tiny clusters. "vi", the variation of information, gives fewer clusters.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._run.view.on_rows(self._clustering(loss, max_draws).labels, -1)

    def certainty(self, loss: Loss = "binder", *, max_draws: int | None = None) -> Float[np.ndarray, " row"]:
        """The probability that each row is in a component that stands for its cluster in `partition(loss)`.

        In each draw a component stands for the cluster that holds most of its rows. A dropped row has NaN.

        Args:
            loss: "binder" or "vi", as in `partition`.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._run.view.on_rows(self._clustering(loss, max_draws).certainty, np.nan)

    def cluster_probabilities(
        self, y: Any, x: Any = None, *, loss: Loss = "binder", max_draws: int | None = None
    ) -> Float[np.ndarray, "row cluster"]:
        """The probability that each new row joins each cluster of `partition(loss)`, if it joins one.

        Args:
            y: New rows of the responses, in any form that `Data` takes.
            x: Their covariates: one row for each, or one for all.
            loss: "binder" or "vi", as in `partition`.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        cells, design, _ = new_units(self._run.view, y, x, partial=True)
        warn_if_outside(self._run.view, self.model, y, cells)
        return self._clustering(loss, max_draws).probabilities(cells, design)

    def clusters(self, loss: Loss = "binder", *, max_draws: int | None = None) -> pd.DataFrame:
        """A table of `partition(loss)`: size, mean, spread, certainty, covariate means and slopes.

        Args:
            loss: "binder" or "vi", as in `partition`.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._clustering(loss, max_draws).table()

    def coclustering(
        self, rows: ArrayLike | None = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "row row"]:
        """The probability that two rows share a component; NaN for a dropped row.

        Args:
            rows: Positions in the data as given, or a mask; at most 5,000. The default is every row.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._checked("components").clusterings.coclustering(rows, max_draws)

    def lpml(self, *, max_draws: int | None = None) -> Score:
        """The log pseudo marginal likelihood, Σ log p(y_i | the other rows). Higher is better.

        It comes from Pareto-smoothed importance sampling with the labels summed out, and warns about rows
        for which that is unreliable.

        Args:
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        pointwise = self._answers.scores(max_draws)
        if warning := pointwise.warning():
            warn(
                f"{warning} Such rows sway the posterior, or the draws are too few. For an exact term, fit "
                "without the row and call log_predictive_density on it."
            )
        return pointwise.lpml()

    def lppd(self, *, max_draws: int | None = None) -> Score:
        """Σ log p(y_i | all rows). It uses each row twice, so it flatters flexible models.

        Args:
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._answers.scores(max_draws).lppd()

    def waic(self, *, max_draws: int | None = None) -> Score:
        """WAIC on the scale of LPML, where higher is better. Multiply by -2 for the deviance scale.

        Args:
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return self._answers.scores(max_draws).waic()

    def squared_error(
        self, residuals: Literal["predictive", "component"] = "predictive", *, max_draws: int | None = None
    ) -> float | Float[np.ndarray, " d"]:
        """Σ (y_i - ŷ_i)² for each response column: the sum that the paper calls MSE.

        Args:
            residuals: With "predictive", ŷ_i is E(y | x_i). With "component", it is the posterior mean of
                the mean of row i's own component.
            max_draws: The most posterior draws to use. The default suits the size of the data.
        """
        return scores.squared_error(self._answers.run, residuals, max_draws)

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and a verdict, from quantities that do not depend on labels."""
        return self._answers.diagnostics

    summary = with_cut(summarise)
    plot = with_cut(page.overview)
    plot_density = with_cut(curves.density)
    plot_components = with_cut(chains.components)
    plot_trace = method(chains.trace)
    plot_coclustering = with_cut(partitions.coclustering)
    plot_conditional = method(curves.conditional)
    plot_clusters = with_cut(partitions.clusters)
    plot_categories = with_cut(partitions.categories)
    plot_tree = with_cut(tree.tree)
    plot_profiles = with_cut(profiles.profiles)
    plot_heatmap = with_cut(heatmap.heatmap)
    plot_shares = with_cut(profiles.shares)
    plot_quantiles = with_cut(profiles.quantiles)
    plot_curves = with_cut(profiles.mean_curves)
    plot_check = method(checking.check)
    plot_spectrum = method(repulsion.spectrum)
    plot_pair_correlation = method(repulsion.pair_correlation)
    plot_pairs = with_cut(curves.pairs)
    to_arviz = method(to_arviz)

    def save(self, path: PathLike) -> None:
        """Write the fit to a netCDF file, which `dppjax.load` reads back.

        Args:
            path: The file, such as "fit.nc". One that exists is replaced.
        """
        storage.save(to_save(self._stage), path)

    def extend(
        self,
        n_draws: int,
        *,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        max_seconds: float | None = None,
    ) -> Fit:
        """Continue every chain for `n_draws` more draws. Returns a new fit and leaves this one as it is.

        Args:
            n_draws: How many each chain adds.
            progress, checkpoint, max_seconds: As in `run_chains`.
        """
        n_draws = checks.whole_number("n_draws", n_draws, minimum=1)
        return self._go_on(n_draws, progress, checkpoint, max_seconds)

    def resume(
        self, *, progress: bool = True, checkpoint: PathLike | None = None, max_seconds: float | None = None
    ) -> Fit:
        """Finish an interrupted run, with the draws that it would have made. Returns a new fit.

        Args:
            progress, checkpoint, max_seconds: As in `run_chains`.
        """
        return self._go_on(0, progress, checkpoint, max_seconds)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the answers that it remembers, which may be large."""
        return Fit, (to_save(self._stage),)

    def _go_on(self, n_draws: int, progress: bool, checkpoint: PathLike | None, seconds: float | None) -> Fit:
        sample = partial(loop.go_on, to_save(self._stage), n_draws)
        return fits_from(sample, progress, checkpoint, Clock(seconds), self._ladder)[0]

    def _sections(self) -> list[Section]:
        if self._stage.is_deferred:
            return [groups_alone(self._stage.grouping.groups(Cut()))]
        return [headline(self._run, self._answers if self.n_draws else None)]

    def _checked(self, answer: Answer) -> Answers:
        remedy = advice(self._run, answer == "components", bool(self._answers.trust.missed_mode))
        problems = self._answers.problems_of(answer)
        if answer == "components" and len(problems) > _MOST_LISTED:
            problems = [
                f"{len(problems)} checks of their number and their priors fail (see fit.diagnostics())"
            ]
        warn_if_unsettled(answer, problems, remedy)
        return self._answers

    def _clustering(self, loss: Loss, max_draws: int | None) -> Clustering:
        return self._checked("components").clusterings.best(loss, max_draws)

    @property
    def _run(self) -> Run:
        return self._stage.run

    @property
    def _answers(self) -> Answers:
        return self._stage.answers

    @property
    def _ladder(self) -> Ladder:
        return self._stage.ladder

    @property
    def _converged(self) -> bool:
        stage = self._stage
        return stage.grouping.groups(Cut()).converged if stage.is_deferred else not stage.answers.problems


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `fits` holds what was done, and `resume()` finishes each; `fit` is the first."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        super().__init__("The finished chunks are in this exception's `fit`, and `fit.resume()` goes on.")
        self.fits, self.fit = list(fits), fits[0]


@one_blas_thread()
def fits_from(
    sample: Callable[[loop.Oversight], list[Run]],
    progress: bool,
    checkpoint: PathLike | None,
    clock: Clock,
    ladder: Ladder | None = None,
    prelude: Callable[[Bar], None] = lambda bar: None,
) -> list[Fit]:
    if checkpoint is not None:
        storage.check_writable(checkpoint)
    judge = Judge(ladder)
    try:
        runs = sample(loop.Oversight(checks.flag("progress", progress), checkpoint, clock, judge, prelude))
    except loop.Stopped as stopped:
        raise Interrupted([Fit(run) for run in stopped.runs]) from None
    fits = [Fit(Sampled(run, judge.answers(run))) for run in runs]
    warn_if_full(runs)
    warn_if_unconverged([fit._answers for fit in fits])
    return fits
