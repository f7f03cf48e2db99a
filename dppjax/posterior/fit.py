"""`Fit`: the one object through which users read a posterior. The work is done in the modules beside it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax.errors import InputError, warn
from dppjax.model.checks import whole_number
from dppjax.posterior import densities, export, plots, predictive, scores, storage, summary
from dppjax.posterior.arguments import Column
from dppjax.posterior.clusters import Clustering, Clusterings, Loss
from dppjax.posterior.diagnostics import (
    CountPosterior,
    Diagnostics,
    acceptance_rates,
    count_posterior,
    diagnose,
)
from dppjax.posterior.results import Components, Density, Score, named_components
from dppjax.posterior.storage import PathLike

if TYPE_CHECKING:
    import pandas as pd

    from dppjax.data import Data
    from dppjax.engine.run import Run
    from dppjax.model.model import Model
    from dppjax.posterior.summary import Summary


class Fit:
    """The posterior of one model given one data set, as returned by `run_chains` and `load`.

    Answers are in the data's units and do not depend on how the components are labelled. Those that take
    `max_draws` use an evenly spread subset of the draws, sized for the data; pass a larger number to lower
    the Monte Carlo error. Answers with one value per row follow the rows as given, dropped ones included.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._clusterings = Clusterings(run)
        self._scores: dict[int, scores.PointwiseScores] = {}

    @property
    def data(self) -> Data:
        """The data that were fitted."""
        return self._run.data

    @property
    def model(self) -> Model:
        """The model, with every default filled in."""
        return self._run.model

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
        """Those that the model has, fixed or random, of rho, nu, mass, variance_scale and slope_scale."""
        return {
            name: values[..., 0] if values.shape[2:] == (1,) else values
            for name, values in self._run.draws.hyperparameters.items()
        }

    @property
    def log_likelihood(self) -> Float[np.ndarray, "chain draw"]:
        """The log likelihood of all the data, with the labels summed out."""
        return self._run.draws.log_likelihood

    @cached_property
    def components(self) -> Components:
        """Every draw of the weights, locations, variances and slopes."""
        return named_components(self._require_draws())

    @property
    def acceptance_rates(self) -> dict[str, float]:
        """The share of proposals accepted after warm-up, for each move that was tried."""
        return acceptance_rates(self._run)

    def posterior_k(self) -> CountPosterior:
        """The posterior of the number of components, with Monte Carlo errors."""
        return count_posterior(self._require_draws().draws.n_components)

    def posterior_clusters(self) -> CountPosterior:
        """The posterior of the number of occupied components, with Monte Carlo errors."""
        return count_posterior(self._require_draws().draws.n_clusters)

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
        """
        return densities.density(self._require_draws(), grid, x, level, columns, max_draws)

    def predict(self, x: Any = None, *, max_draws: int | None = None) -> Float[np.ndarray, "..."]:
        """E(y | x), with axes (row, column).

        Here and in the next two methods, x=None means the fitted rows. There is no row axis without
        covariates, and no column axis for one response.
        """
        return predictive.mean(self._require_draws(), x, max_draws)

    def predict_quantiles(
        self, x: Any = None, probabilities: ArrayLike = (0.05, 0.5, 0.95), *, max_draws: int | None = None
    ) -> Float[np.ndarray, "..."]:
        """Quantiles of a new response given x, with axes (row, probability, column)."""
        return predictive.quantiles(self._require_draws(), x, probabilities, max_draws)

    def predict_draws(
        self, key: PRNGKeyArray, x: Any = None, n_draws: int = 1000
    ) -> Float[np.ndarray, "..."]:
        """New responses given x, with axes (draw, row, column). A draw's rows share one posterior draw."""
        return predictive.simulate(self._require_draws(), key, x, n_draws)

    def log_predictive_density(
        self, y: Any, x: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, " row"]:
        """log p(y | x, data) for each new row."""
        return densities.log_predictive_density(self._require_draws(), y, x, max_draws)

    def partition(self, loss: Loss = "binder", *, max_draws: int | None = None) -> Int[np.ndarray, " row"]:
        """The clustering with the least posterior expected loss that a deterministic search finds.

        Labels count from 0 in order of the clusters' mean response. A dropped row has -1.

        Args:
            loss: "binder" counts the pairs wrongly joined or parted, and tends to leave doubtful rows in
                tiny clusters. "vi", the variation of information, gives fewer clusters.
        """
        return self.data.align(self._clustering(loss, max_draws).labels.copy(), -1)

    def certainty(self, loss: Loss = "binder", *, max_draws: int | None = None) -> Float[np.ndarray, " row"]:
        """The probability that each row is in a component that stands for its cluster in `partition(loss)`.

        In each draw a component stands for the cluster that holds most of its rows. A dropped row has NaN.
        """
        return self.data.align(self._clustering(loss, max_draws).certainty.copy(), np.nan)

    def cluster_probabilities(
        self, y: Any, x: Any = None, *, loss: Loss = "binder", max_draws: int | None = None
    ) -> Float[np.ndarray, "row cluster"]:
        """The probability that each new row joins each cluster of `partition(loss)`, if it joins one."""
        return self._clustering(loss, max_draws).probabilities(y, x)

    def clusters(self, loss: Loss = "binder", *, max_draws: int | None = None) -> pd.DataFrame:
        """A table of `partition(loss)`: size, mean, spread, certainty, covariate means and slopes."""
        return self._clustering(loss, max_draws).table()

    def coclustering(
        self, rows: ArrayLike | None = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "row row"]:
        """The probability that two rows share a component; NaN for a dropped row.

        Args:
            rows: Positions in the data as given, or a mask; at most 5,000. The default is every row.
        """
        self._require_draws()
        return self._clusterings.coclustering(rows, max_draws)

    def lpml(self, *, max_draws: int | None = None) -> Score:
        """The log pseudo marginal likelihood, Σ log p(y_i | the other rows). Higher is better.

        It comes from Pareto-smoothed importance sampling with the labels summed out, and warns about rows
        for which that is unreliable.
        """
        pointwise = self._pointwise_scores(max_draws)
        if doubt := pointwise.doubt():
            warn(
                f"{doubt} Such rows sway the posterior, or the draws are too few. For an exact term, fit "
                "without the row and call log_predictive_density on it."
            )
        return pointwise.lpml()

    def lppd(self, *, max_draws: int | None = None) -> Score:
        """Σ log p(y_i | all rows). It uses each row twice, so it flatters flexible models."""
        return self._pointwise_scores(max_draws).lppd()

    def waic(self, *, max_draws: int | None = None) -> Score:
        """WAIC on the scale of LPML, where higher is better. Multiply by -2 for the deviance scale."""
        return self._pointwise_scores(max_draws).waic()

    def squared_error(
        self, residuals: Literal["predictive", "component"] = "predictive", *, max_draws: int | None = None
    ) -> float | Float[np.ndarray, " d"]:
        """Σ (y_i - ŷ_i)² for each response column: the sum that the paper calls MSE.

        Args:
            residuals: With "predictive", ŷ_i is E(y | x_i). With "component", it is the posterior mean of
                the mean of row i's own component.
        """
        return scores.squared_error(self._require_draws(), residuals, max_draws)

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and a verdict, from quantities that do not depend on labels."""
        return self._diagnostics

    def summary(self) -> Summary:
        """The main answers and whether to trust them, for a terminal or a notebook."""
        return summary.summarise(self)

    # Each of these functions takes the fit first, so it serves as a method with its own signature and help.
    plot = plots.overview
    plot_density = plots.density
    plot_components = plots.components
    plot_trace = plots.trace
    plot_coclustering = plots.coclustering
    plot_conditional = plots.conditional
    plot_clusters = plots.clusters
    plot_spectrum = plots.spectrum
    plot_pair_correlation = plots.pair_correlation
    plot_pairs = plots.pairs
    to_arviz = export.to_arviz

    def save(self, path: PathLike) -> None:
        """Write the fit to a netCDF file, which `dppjax.load` reads back."""
        storage.save(self._run, path)

    def extend(self, n_draws: int, *, progress: bool = True, checkpoint: PathLike | None = None) -> Fit:
        """Continue every chain for `n_draws` more draws. Returns a new fit and leaves this one as it is."""
        return self._continue(whole_number("n_draws", n_draws, minimum=1), progress, checkpoint)

    def resume(self, *, progress: bool = True, checkpoint: PathLike | None = None) -> Fit:
        """Finish an interrupted run, with the draws that it would have made. Returns a new fit."""
        return self._continue(0, progress, checkpoint)

    def __repr__(self) -> str:
        return summary.headline(self)

    def _repr_html_(self) -> str:
        return summary.headline_html(self)

    def _continue(self, extra_draws: int, progress: bool, checkpoint: PathLike | None) -> Fit:
        api = import_module("dppjax.api")  # the layer above, which imports this module
        return api.continue_run(self._run, extra_draws, progress=progress, checkpoint=checkpoint)

    def _require_draws(self) -> Run:
        if self.n_draws == 0:
            raise InputError(
                f"This fit has no draws yet: it stopped after {self._run.sweeps_done} sweeps, and warm-up "
                f"takes {self._run.settings.n_warmup}. Finish it with `fit = fit.resume()`."
            )
        return self._run

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._require_draws())

    def _clustering(self, loss: Loss, max_draws: int | None) -> Clustering:
        self._require_draws()
        return self._clusterings.best(loss, max_draws)

    def _pointwise_scores(self, max_draws: int | None) -> scores.PointwiseScores:
        index = scores.SCORE_BUDGET.choose(self._require_draws(), max_draws)
        if len(index) not in self._scores:
            self._scores[len(index)] = scores.pointwise_scores(self._run, index)
        return self._scores[len(index)]
