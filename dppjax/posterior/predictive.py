"""The law of a new response given its covariates: its mean, its quantiles and draws from it."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from dppjax import checks
from dppjax.data import View
from dppjax.data.names import listing
from dppjax.data.observed import Seen
from dppjax.engine.run import Run
from dppjax.errors import InputError, warn
from dppjax.numerics.keys import generator_from
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import covariates, quantile_levels, require_numeric
from dppjax.posterior.arrays import blocks, sample_slots
from dppjax.posterior.frames import cells_frame, draws_index
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.quantiles import QUANTILE_BUDGET, predictive_quantiles
from dppjax.posterior.thinning import BUDGET

_MAX_SIMULATED = 2**27


def presented(values: Float[np.ndarray, "row ... d"], view: View, x: Any) -> Float[np.ndarray, "..."]:
    """Drop the axes that these data do not have, and put fitted rows back where they were given."""
    values = values[..., 0] if view.given.d == 1 else values
    if not view.x.shape[1]:
        return values[0]
    return view.data.align(values, np.nan) if x is None and not view.data.kept.all() else values


def conditional_mean(
    mixture: Mixture, x: Float[np.ndarray, "row covariate"], view: View, seen: Seen | None = None
) -> Float[np.ndarray, "row column"]:
    """E(y | x) in the user's columns. With what was `seen`, the mean of each row's own component."""
    x, inverse = distinct_rows(x) if seen is None else (x, np.s_[:])
    total = np.zeros((len(x), mixture.moments.means.shape[1]))
    raw = np.zeros((len(view.nonlinear), 2, len(x)))
    for rows, _, piece in mixture.tiles(len(x)) if seen is None else mixture.tiles_of(seen):
        weights = piece.weights_at(x[rows]) if seen is None else piece.memberships(seen[rows], x[rows])
        total[rows] += np.einsum("krs,kdrs->rd", weights, piece.means_at(x[rows]))
        for own, j in zip(raw, view.nonlinear, strict=True):
            own[:, rows] += np.einsum("krs,mkrs->mr", weights, piece.marginal([j]).raw_moments(x[rows]))
    means = view.in_columns(total / mixture.n_draws)
    for own, j in zip(raw, view.nonlinear, strict=True):
        means[:, j] = mixture.marginal([j]).mean_and_sd(own / mixture.n_draws)[0]
    return means[inverse]


def mean(run: Run, x: Any, max_draws: int | None) -> Float[np.ndarray, "..."]:
    require_numeric(run.view.given.y_names)
    design = covariates(run.view, x)
    return presented(conditional_mean(BUDGET.mixture(run, max_draws), design, run.view), run.view, x)


def quantiles(run: Run, x: Any, probabilities: ArrayLike, max_draws: int | None) -> Float[np.ndarray, "..."]:
    require_numeric(run.view.given.y_names)
    levels, design, d = quantile_levels(probabilities), covariates(run.view, x), run.view.given.d
    mixture = Mixture.from_run(run, QUANTILE_BUDGET.choose(run, max_draws, d))
    return presented(predictive_quantiles([(1, mixture, design)], d, levels), run.view, x)


def simulate(run: Run, key: PRNGKeyArray | int, x: Any, n_draws: int, frame: bool) -> Any:
    view, n_draws = run.view.rows, checks.whole_number("n_draws", n_draws, minimum=1)
    generator, design = generator_from(key), covariates(view, x)
    if (size := len(design) * n_draws * (width := max(view.d, 1))) > _MAX_SIMULATED:
        raise InputError(
            f"{n_draws:,} draws for {len(design):,} rows would take {size * 8e-9:.1f} GB. "
            f"Lower n_draws to {_MAX_SIMULATED // (len(design) * width):,}, or pass fewer rows of x."
        )
    cells = simulated_cells(run, generator, design, n_draws)
    if projection := run.view.projection:
        scores, codes = np.split(cells, [run.view.d], axis=-1)
        cells = np.concatenate([projection.draw(scores, generator), codes], axis=-1)
    cells = view.source.recording.rated(cells, view.y_names)
    if checks.flag("frame", frame):
        index = draws_index(view, x, n_draws, len(design))
        return cells_frame(view, cells.swapaxes(0, 1).reshape(len(index), -1), index)
    if not view.d:
        raise InputError(
            "An array holds only numeric responses, and every response is categorical. Pass frame=True."
        )
    if view.categories:
        warn(f"An array holds only numeric responses. For {listing(view.categories)} too, pass frame=True.")
    values = presented(cells[..., : view.d], view, x)
    return values.swapaxes(0, 1) if view.x.shape[1] else values


def simulated_cells(
    run: Run, generator: np.random.Generator, x: Float[np.ndarray, "row covariate"], n_draws: int
) -> Float[np.ndarray, "row draw cell"]:
    """In the user's order. With factors, the first are the scores."""
    index = generator.integers(run.draws.n_components.size, size=n_draws)
    result = np.empty((len(x), n_draws, (run.view.given if run.view.subjects else run.view).cells.shape[1]))
    for block in blocks(n_draws, run.draws.size_of_one):
        mixture = Mixture.from_run(run, index[block])
        streams = generator.spawn(len(mixture.laws))
        for rows, draws, piece in mixture.tiles(len(x)):
            slots = sample_slots(
                piece.weights_at(x[rows]), generator.random((rows.stop - rows.start, len(draws)))
            )
            result[rows, block.start + draws] = piece.draw(
                slots, np.arange(len(draws)), x[rows, None], streams
            )
    return run.view.restored(result)
