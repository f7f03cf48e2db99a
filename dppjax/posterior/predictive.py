"""The law of a new response given its covariates: its mean, its quantiles and draws from it."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import Data
from dppjax.data.names import listing
from dppjax.engine.run import Run
from dppjax.errors import InputError, warn
from dppjax.numerics.keys import generator_from
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import covariates, quantile_levels, require_numeric
from dppjax.posterior.chances import sample_slots
from dppjax.posterior.frames import cells_frame, draws_index
from dppjax.posterior.given_labels import draw_codes
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.quantiles import QUANTILE_BUDGET, predictive_quantiles
from dppjax.posterior.subsets import blocks
from dppjax.posterior.thinning import BUDGET

_MAX_SIMULATED = 2**27


def presented(values: Float[np.ndarray, "row ... d"], data: Data, x: Any) -> Float[np.ndarray, "..."]:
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
    return presented(
        in_columns(conditional_mean(BUDGET.mixture(run, max_draws), design), run.data), run.data, x
    )


def quantiles(run: Run, x: Any, probabilities: ArrayLike, max_draws: int | None) -> Float[np.ndarray, "..."]:
    require_numeric(run.data.y_names)
    levels, design, d = quantile_levels(probabilities), covariates(run.data, x), run.data._given.d
    mixture = Mixture.from_run(run, QUANTILE_BUDGET.choose(run, max_draws, d))
    return presented(predictive_quantiles([(1, mixture, design)], d, levels), run.data, x)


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
        index = draws_index(data, x, n_draws, len(design))
        return cells_frame(data, cells.swapaxes(0, 1).reshape(len(index), -1), index)
    if not data.d:
        raise InputError(
            "An array holds only numeric responses, and every response is categorical. Pass frame=True."
        )
    if data.categories:
        warn(f"An array holds only numeric responses. For {listing(data.categories)} too, pass frame=True.")
    values = presented(cells[..., : data.d], data, x)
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
