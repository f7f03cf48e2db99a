"""Whether a table gets factors, and the estimates of their weights, loadings and noise."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import Data, View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import count, name_rows
from dppjax.data.projection import Projection
from dppjax.data.view import FEW_FACTORS, check_exact
from dppjax.errors import DataWarning, InputError, warn
from dppjax.model.cautions import check_seen
from dppjax.model.directions import find_weights
from dppjax.model.model import Model, columns_apart
from dppjax.model.subjects import by_subject

MOST_NARROW = 20  # a table with more columns is wide if it has fewer rows than its covariance has entries
SEARCHED_ROWS, SEARCHED_CELLS = 2000, 4_000_000  # the search reads whichever is more, in a few seconds
CELLS_A_SECOND, FEWEST_SEARCHED = 500_000, 200  # under max_seconds, of which it then takes about half
N_FILLS = 3  # rounds of filling the blanks from the factors, and estimating those again
N_STEPS = 20  # of EM for the noise
LEAST_NOISE = 1e-3  # of a column's standard deviation, so that a collinear one has a finite density

Rows = Float[np.ndarray, "n d"]


def view_for(model: Model, data: Data, max_seconds: float | None = None) -> View:
    """What the mixture describes: the factors' scores, or else the table as it is."""
    view = View.of(data)
    if view.source.subjects:
        return by_subject(model, view)
    view = view.divided(columns_apart(model, view))
    if model.factors is None or (model.factors == "auto" and not _is_wide(model, view)):
        return view
    if view.apart or view.of_kind("positive"):
        raise InputError(
            f"Factors, which over {MAX_DIMENSION} normal columns need, take only real numbers and levels. "
            "Leave kinds out, and pass the logarithms of any amounts or counts."
        )
    stated = None if model.factors == "auto" else int(model.factors)
    if not view.d:
        raise InputError("factors needs numeric responses, and every response is categorical. Leave it out.")
    if model.family:
        raise InputError(
            f"family=StudentT cannot be combined with factors, which over {MAX_DIMENSION} columns need. "
            "Leave it out: a heavy tail then gets a wide component, which its group absorbs."
        )
    check_seen(view)
    check_exact(view.observed, view.y_names, range(view.d))
    most = max(SEARCHED_ROWS, SEARCHED_CELLS // view.d)
    if max_seconds and (fewer := max(int(max_seconds * CELLS_A_SECOND / view.d), FEWEST_SEARCHED)) < min(
        most, view.n
    ):
        most = fewer
        warn(
            f"max_seconds lets the search for factors read only {most:,} of the {view.n:,} rows, so it may "
            "miss small or faint groups. Raise max_seconds, or leave it out."
        )
    projection = estimate(view.response, view.counts, stated, most)
    if stated and projection.n_factors < stated:
        raise InputError(
            f"factors is {stated}, but the rows span only {count(projection.n_factors, 'direction')}. "
            "Lower it, or leave it out."
        )
    reduced = view.reduced(projection)
    if (
        reduced.d > FEW_FACTORS
        and (is_noisy := reduced.observed.has_error.any(axis=1) & (view.counts > 0)).any()
    ):
        warn(
            f"Blanks leave the factors in doubt in {name_rows(view.row_labels[is_noisy])}, which makes the "
            "fit many times slower. For a quick one, leave those rows out, and label them afterwards with "
            "groups().probabilities.",
            DataWarning,
        )
    return reduced


def _is_wide(model: Model, view: View) -> bool:
    """Up to MAX_DIMENSION columns, a model that states anything about the columns gets no factors."""
    parts = model.locations, model.window, model.variance, model.resolution, model.family
    is_open = all(part is None for part in parts) and model.covariance == "full"
    is_open &= all(kind.name == "real" for kind in view.kinds.values()) and not isinstance(
        model.scales, tuple
    )
    observed = view.observed
    is_short = view.d > MOST_NARROW and view.total < view.d**2
    return view.d > MAX_DIMENSION or (
        is_short and is_open and observed.errors is None and not observed.is_interval.any()
    )


def estimate(
    y: Rows, counts: Int[np.ndarray, " n"], n_factors: int | None, most_rows: int = SEARCHED_ROWS
) -> Projection:
    y, counts = (y, counts) if counts.all() else (y[counts > 0], counts[counts > 0])
    low, high, is_blank = np.fmin.reduce(y), np.fmax.reduce(y), np.isnan(y)
    if not (varies := low < high).any():
        raise InputError("Every response is constant, which leaves nothing to cluster. Check the data.")
    # Units of the range keep squares within float64, whatever the user's own.
    units, is_blank = (high - low)[varies], is_blank[:, varies]
    x = (y[:, varies] - low[varies]) / units
    searched = _searched(x, most_rows)
    x[is_blank] = np.broadcast_to(np.nanmean(x, axis=0), x.shape)[is_blank]
    for _ in range(N_FILLS * is_blank.any()):
        rough = _regressed(x, is_blank, counts, _weights(x[searched], n_factors))
        x = np.where(is_blank, rough.mean(rough.project(np.where(is_blank, np.nan, x)).scores), x)
    found = _regressed(x, is_blank, counts, _weights(x[searched], n_factors))

    means, noise = np.nan_to_num(low), np.zeros(len(low))
    weights, loadings = np.zeros((2, len(low), found.n_factors))
    means[varies], noise[varies] = low[varies] + units * found.means, units * found.noise
    weights[varies], loadings[varies] = found.weights / units[:, None], found.loadings * units[:, None]
    return Projection(means, weights, loadings, noise)


def _searched(x: Rows, most: int) -> Int[np.ndarray, " chosen"]:
    """Distinct rows, since a repeat is no evidence of a factor. Their order in the table plays no part."""
    keys = np.nan_to_num(x, nan=-1) @ np.random.default_rng(0).random(x.shape[1])
    rows = np.unique(keys.round(10), return_index=True)[1]
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def _weights(x: Rows, n_factors: int | None) -> Float[np.ndarray, "d direction"]:
    varies = np.ptp(x, axis=0) > 0  # one that varies in few rows may not in a sample
    found = find_weights(x[:, varies] - x[:, varies].mean(axis=0), n_factors)
    weights = np.zeros((len(varies), found.shape[1]))
    weights[varies] = found
    return weights


def _regressed(
    x: Rows,
    is_blank: Bool[np.ndarray, "n d"],
    counts: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, "d direction"],
) -> Projection:
    """Regress the columns on whitened scores. Each score is signed to rise with its closest column."""
    shares = counts / counts.sum()
    x = x - (means := shares @ x)
    weights = weights @ np.linalg.inv(np.linalg.qr(np.sqrt(shares)[:, None] * (x @ weights), "r"))
    scores, variances = x @ weights, np.einsum("r,rj,rj->j", shares, x, x)
    loadings = x.T @ (shares[:, None] * scores)
    closest = (loadings**2 / variances[:, None]).argmax(axis=0)
    signs = np.sign(loadings[closest, np.arange(len(closest))])

    # Each row's error when it is left out of the regression, which is what a new row will show.
    x -= scores @ loadings.T
    x[is_blank] = 0
    inflation = _inflation(scores, counts.sum())
    squares = np.einsum("r,rj,rj->j", shares * inflation**2, x, x) / (shares @ ~is_blank)
    squares = np.maximum(squares, LEAST_NOISE**2 * variances)
    found = Projection(means, weights * signs, loadings * signs, np.sqrt(squares))
    for _ in range(N_STEPS):
        found = replace(found, noise=np.sqrt(squares + found.leverages * found.noise**2))
    return found


def _inflation(scores: Float[np.ndarray, "n factor"], total: int) -> Float[np.ndarray, " n"]:
    """The factor by which a row's residuals grow when it is left out of the regression on the scores."""
    return 1 / np.maximum(1 - (1 + (scores**2).sum(axis=1)) / total, 1 / total)
