"""The law of a new response given its covariates: its mean, its quantiles and draws from it."""

from functools import partial
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import Data
from dppjax.data.names import listing
from dppjax.engine.run import Run
from dppjax.errors import InputError, warn
from dppjax.numerics import elliptical
from dppjax.numerics.keys import generator_from
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import covariates, require_numeric
from dppjax.posterior.chances import sample_slots
from dppjax.posterior.frames import cells_frame, fitted_index, labels_of
from dppjax.posterior.given_labels import draw_codes
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.subsets import blocks
from dppjax.posterior.thinning import BUDGET, Budget

# A quantile takes several passes, each with a normal CDF for every term.
_QUANTILE_BUDGET = Budget(fewest=64, most=4096, terms=1e7)
_TOLERANCE = 1e-6  # in the smaller tail's probability, relative to it
_MAX_STEPS = 200
_MAX_SIMULATED = 2**27


def _present(values: Float[np.ndarray, "row ... d"], data: Data, x: Any) -> Float[np.ndarray, "..."]:
    """Drop the axes that these data do not have, and put fitted rows back where they were given."""
    values = values[..., 0] if data._given.d == 1 else values
    if not data.x.shape[1]:
        return values[0]
    return data.align(values, np.nan) if x is None and not data.kept.all() else values


def in_columns(means: Float[np.ndarray, "row d"], data: Data) -> Float[np.ndarray, "row column"]:
    """Means of the mixture, in the user's columns."""
    return data._projection.mean(means) if data._projection else means


def conditional_mean(mixture: Mixture, x: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "row d"]:
    distinct, inverse = distinct_rows(x)
    total = np.zeros((len(distinct), mixture.d))
    for rows, _, piece in mixture.tiles(len(distinct)):
        total[rows] += np.einsum(
            "krs,kdrs->rd", piece.weights_at(distinct[rows]), piece.means_at(distinct[rows])
        )
    return total[inverse] / mixture.n_draws


def mean(run: Run, x: Any, max_draws: int | None) -> Float[np.ndarray, "..."]:
    require_numeric(run.data.y_names)
    design = covariates(run.data, x)
    return _present(
        in_columns(conditional_mean(BUDGET.mixture(run, max_draws), design), run.data), run.data, x
    )


def quantiles(run: Run, x: Any, probabilities: ArrayLike, max_draws: int | None) -> Float[np.ndarray, "..."]:
    require_numeric(run.data.y_names)
    levels = np.array(checks.numbers("probabilities", probabilities, positive=True, below=1, max_ndim=1))
    distinct, inverse = distinct_rows(covariates(run.data, x))
    d = run.data._given.d
    mixture = Mixture.from_run(run, _QUANTILE_BUDGET.choose(run, max_draws, d))
    result = np.empty((len(distinct), levels.size, d))
    for rows in blocks(len(distinct), mixture.locations.size, 2**19):
        # Pool the slots of all draws into one long mixture for each row.
        weights = mixture.weights_at(distinct[rows])
        shape = (mixture.n_slots, rows.stop - rows.start, mixture.n_draws)
        slot, draw = np.nonzero(np.isfinite(mixture.log_weights))
        pooled_weights = np.broadcast_to(weights, shape)[slot, :, draw] / mixture.n_draws
        for column in range(d):
            own = mixture.marginal([column])
            pooled_means = np.broadcast_to(own.means_at(distinct[rows])[:, 0], shape)[slot, :, draw]
            scales = np.sqrt(own.covariances[slot, 0, 0, draw])[:, None]
            for position, level in enumerate(levels.flat):
                result[rows, position, column] = quantile(
                    pooled_weights, pooled_means, scales, level, mixture.df_of(draw)
                )
    return _present(result[inverse].reshape(len(inverse), *levels.shape, d), run.data, x)


def quantile(
    weights: Float[np.ndarray, "term row"],
    means: Float[np.ndarray, "term row"],
    scales: Float[np.ndarray, "term #row"],
    level: float,
    df: Float[np.ndarray, "term 1"] | None = None,
) -> Float[np.ndarray, " row"]:
    """Invert mixtures' CDFs by Newton's method, with bisection wherever a step leaves the bracket."""
    if level > 0.5:  # the CDF keeps its digits in the lower tail only
        return -quantile(weights, -means, scales, 1 - level, df)
    scales = np.broadcast_to(scales, means.shape)
    cdf, inverse = scipy.special.ndtr, scipy.special.ndtri
    if df is not None:
        cdf, inverse = partial(scipy.special.stdtr, df), partial(scipy.special.stdtrit, df)
    term_quantiles, log_peak = means + inverse(level) * scales, elliptical.log_peak(1, df, np)
    low, high = term_quantiles.min(axis=0), term_quantiles.max(axis=0)
    centre = (weights * means).sum(axis=0)
    variance = (weights * ((means - centre) ** 2 + scales**2)).sum(axis=0)
    guess = np.clip(centre + scipy.special.ndtri(level) * np.sqrt(variance), low, high)
    result, unsolved = guess.copy(), np.arange(len(guess))
    for _ in range(_MAX_STEPS):
        scores = (guess - means) / scales
        excess = np.einsum("tr,tr->r", weights, cdf(scores)) - level
        heights = np.exp(log_peak - np.minimum(elliptical.log_fall(scores**2, 1, df, np), 300))
        slope = np.einsum("tr,tr->r", weights, heights / scales)
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        newton, middle = guess - excess / slope, (low + high) / 2
        result[unsolved] = guess
        go_on = (np.abs(excess) > _TOLERANCE * level) & (low < middle) & (middle < high)
        if not go_on.any():
            break
        guess = np.where((low < newton) & (newton < high), newton, middle)
        if not go_on.all():
            unsolved, guess, low, high = unsolved[go_on], guess[go_on], low[go_on], high[go_on]
            weights, means, scales = weights[:, go_on], means[:, go_on], scales[:, go_on]
    return result


def simulate(run: Run, key: PRNGKeyArray | int, x: Any, n_draws: int, frame: bool) -> Any:
    data, n_draws = run.data._given, checks.whole_number("n_draws", n_draws, minimum=1)
    generator, design = generator_from(key), covariates(data, x)
    if (size := len(design) * n_draws * (width := max(data.d, 1))) > _MAX_SIMULATED:
        raise InputError(
            f"{n_draws:,} draws for {len(design):,} rows would take {size * 8e-9:.1f} GB. "
            f"Lower n_draws to {_MAX_SIMULATED // (len(design) * width):,}, or pass fewer rows of x."
        )
    cells = simulated_cells(run, generator, design, n_draws)
    if projection := run.data._projection:
        scores, codes = np.split(cells, [run.data.d], axis=-1)
        cells = np.concatenate([projection.draw(scores, generator), codes], axis=-1)
    cells = data._source.recording.rated(cells, data.y_names)
    if checks.flag("frame", frame):
        import pandas as pd

        rows = fitted_index(data)[data.kept] if x is None and data.x_names else labels_of(x, len(design))
        index = pd.MultiIndex.from_product(
            [range(n_draws), pd.Index(rows, tupleize_cols=False)], names=["draw", "row"]
        )
        index = index if data.x_names else index.droplevel("row")
        return cells_frame(data, cells.swapaxes(0, 1).reshape(len(index), -1), index)
    if not data.d:
        raise InputError(
            "An array holds only numeric responses, and every response is categorical. Pass frame=True."
        )
    if data.categories:
        warn(f"An array holds only numeric responses. For {listing(data.categories)} too, pass frame=True.")
    values = _present(cells[..., : data.d], data, x)
    return values.swapaxes(0, 1) if data.x.shape[1] else values


def simulated_cells(
    run: Run, generator: np.random.Generator, x: Float[np.ndarray, "row covariate"], n_draws: int
) -> Float[np.ndarray, "row draw cell"]:
    """The categories have a stream of their own, so that they change no numeric draw."""
    index, d = generator.integers(run.draws.n_components.size, size=n_draws), run.data.d
    result, (of_codes,) = np.empty((len(x), n_draws, run.data._cells.shape[1])), generator.spawn(1)
    for block in blocks(n_draws, run.draws.covariances[0, 0].size):
        mixture = Mixture.from_run(run, index[block])
        for rows, draws, piece in mixture.tiles(len(x)):
            shape = (rows.stop - rows.start, len(draws))
            row, draw = np.indices(shape, sparse=True)
            slot = sample_slots(piece.weights_at(x[rows]), generator.random(shape))
            means = np.broadcast_to(piece.means_at(x[rows]), (piece.n_slots, d, *shape))
            noise = np.einsum("rsij,rsj->rsi", piece.factors[slot, draw], generator.normal(size=(*shape, d)))
            if piece.df is not None:
                noise /= np.sqrt(generator.gamma(piece.df / 2, 2 / piece.df, shape))[..., None]
            result[rows, block.start + draws, :d] = means[slot, :, row, draw] + noise
            result[rows, block.start + draws, d:] = draw_codes(piece, slot, draw, of_codes)
    return result
