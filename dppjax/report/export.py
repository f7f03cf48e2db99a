"""Hand a fit to ArviZ."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from dppjax import machine
from dppjax.checks import whole_number
from dppjax.data import View
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.sorting import spread
from dppjax.posterior.answers import Answers
from dppjax.posterior.arrays import blocks
from dppjax.posterior.mixture import Mixture

if TYPE_CHECKING:
    from xarray import DataTree

_DEFAULT_VALUES = 2**24  # of the pointwise log likelihood: 134 MB, and ArviZ's loo makes several copies
_FEWEST_DRAWS = 16  # in a chain; rather than thin further, leave chains out


def to_arviz(answers: Answers, *, log_likelihood: bool = True, max_draws: int | None = None) -> "DataTree":
    """The label-free draws, the data and the pointwise log likelihood, as ArviZ expects them.

    ArviZ needs the same draws in every group, so all are thinned alike. The `chain` and `draw` coordinates
    say which were kept, and `row` counts the rows of the data as given. A row comes as often as its count.
    With subjects, a row stands for one of them, and holds its means.

    Args:
        log_likelihood: Include the log likelihood of each row, which `loo` needs. A fit with factors has
            none, since its rows chose them.
        max_draws: The most draws to keep, over all chains. By default that is every draw, or as many as
            keep the pointwise log likelihood to 134 MB.
    """
    import xarray as xr

    run, observed = answers.run, np.repeat(np.arange(answers.run.view.n), answers.run.view.counts)
    fitted = run.view.take(observed)
    view, log_likelihood = fitted.given, log_likelihood and not fitted.projection
    if max_draws is None:
        max_draws = max(_DEFAULT_VALUES // view.n, 1) if log_likelihood else run.draws.n_components.size
    chains, draws = _thin(run.draws.n_components.shape, whole_number("max_draws", max_draws, minimum=1))
    samples = {"chain": chains, "draw": draws}
    rows = {"row": fitted.row_labels if fitted.subjects else np.flatnonzero(view.data.kept)[observed]}

    traces = {
        "n_components": run.draws.n_components,
        **{name: trace.values for name, trace in run.traces.items()},
    }
    traces["total_log_likelihood"] = traces.pop("log_likelihood")  # ArviZ reserves that name for the group
    posterior = {name: (("chain", "draw"), trace[np.ix_(chains, draws)]) for name, trace in traces.items()}
    groups = {"posterior": xr.Dataset(posterior, samples)}

    if view.d == 1:
        groups["observed_data"] = xr.Dataset({"y": ("row", view.response[:, 0].copy())}, rows)
    else:  # with no numeric response this has no columns
        columns = {"response": list(view.y_names)}
        groups["observed_data"] = xr.Dataset(
            {"y": (("row", "response"), view.response.copy())}, rows | columns
        )
    for name, codes in zip(view.categories, view.cells.T[view.d :], strict=True):
        groups["observed_data"][f"category {name}"] = (
            "row",
            codes.copy(),
            {"levels": list(map(str, view.categories[name]))},
        )
    if view.x_names:
        columns = {"covariate": list(view.x_names)}
        groups["constant_data"] = xr.Dataset({"x": (("row", "covariate"), view.x.copy())}, rows | columns)
    if log_likelihood:
        pointwise = _pointwise(run, fitted, chains, draws)
        groups["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "row"), pointwise)}, samples | rows)
    for group in groups.values():
        group.attrs["inference_library"] = "dppjax"
    return xr.DataTree.from_dict(groups)


def _thin(shape: tuple[int, ...], most: int) -> tuple[Int[np.ndarray, " chain"], Int[np.ndarray, " draw"]]:
    n_chains, n_draws = shape
    per_chain = min(n_draws, most, max(most // n_chains, _FEWEST_DRAWS))
    # Neighbouring chains have different starts, so the first ones are the most varied choice.
    return np.arange(min(n_chains, most // per_chain)), spread(n_draws, per_chain)


def _pointwise(
    run: Run, view: View, chains: Int[np.ndarray, " chain"], draws: Int[np.ndarray, " draw"]
) -> Float[np.ndarray, "chain draw row"]:
    index = (chains[:, None] * run.draws.n_components.shape[1] + draws).ravel()
    needed, free = 8 * len(index) * view.n, machine.memory()[1]
    if needed > free / 2:
        raise InputError(
            f"The log likelihood of {view.n:,} rows under {len(index):,} draws takes {needed / 1e9:.1f} GB, "
            f"and {free / 1e9:.1f} GB is free. Lower max_draws, or pass log_likelihood=False."
        )
    values = np.empty((len(index), view.n))
    for block in blocks(len(index), max(view.n, run.draws.size_of_one)):
        values[block] = Mixture.from_run(run, index[block]).log_density(view.seen, view.x).T
    return (values + view.log_rest).reshape(len(chains), len(draws), view.n)
