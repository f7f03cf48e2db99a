"""Which answers of an unconverged run can still be trusted. The density often settles long before K does."""

import numpy as np
from jaxtyping import Float

from dppjax.diagnostics.traces import MIN_DRAWS, Trace
from dppjax.diagnostics.verdict import find_problems
from dppjax.engine.run import Run
from dppjax.posterior.mixture import Mixture, spread

N_ROWS, MOST_CHAINS, TOTAL_DRAWS = 16, 64, 4096
AtRows = Float[np.ndarray, "quantity chain draw"]


def other_verdicts(run: Run) -> list[str]:
    """A sentence each on the density and the predictions, from the verdict's checks at some fitted rows."""
    if run.draws.n_components.shape[1] < MIN_DRAWS or not np.isfinite(run.draws.log_likelihood).all():
        return []
    log_densities, means = _at_rows(run)
    densities = np.exp(log_densities - log_densities.max((1, 2), keepdims=True))
    relative = densities / densities.mean((1, 2), keepdims=True)
    return [
        _sentence("The density", relative, "its height"),
        _sentence("The predicted mean", means, "the response's standard deviation"),
    ]


def _sentence(subject: str, values: AtRows, unit: str) -> str:
    if not find_problems({str(index): Trace(trace) for index, trace in enumerate(values)}):
        return f"{subject} passes the same checks, and can be trusted."
    if values.shape[1] == 1:
        return f"{subject} fails the checks too."
    gap = values.mean(2).std(1, ddof=1).mean()
    share = f"{gap:.1%}" if gap > 0.01 else f"{gap:.2%}"
    return f"{subject} fails the checks too: it varies between chains by {share} of {unit}."


def _at_rows(run: Run) -> tuple[AtRows, AtRows]:
    """The log density, and the standardised mean of each response, at rows spread through the data."""
    data, (n_chains, n_draws) = run.data, run.draws.n_components.shape
    rows = np.lexsort(data.response.T[::-1])[spread(data.n, N_ROWS)]
    y, x = data._cells[rows], data.x[rows]
    settings, n_chains = np.unique(x, axis=0), min(n_chains, MOST_CHAINS)
    sd = np.nanstd(data.response, axis=0)
    log_densities, means = [], []
    for chain in range(n_chains):
        mixture = Mixture.from_run(run, chain * n_draws + spread(n_draws, TOTAL_DRAWS // n_chains))
        log_densities.append(mixture.log_density(y, x))
        mean = np.einsum("krs,kdrs->drs", mixture.weights_at(settings), mixture.means_at(settings))
        means.append((mean / np.where(sd > 0, sd, 1)[:, None, None]).reshape(-1, mixture.n_draws))
    return np.stack(log_densities, 1), np.stack(means, 1)
