"""Draws that are refitted under the Bayesian bootstrap: for a survey's population, or for groups' intervals.

Each draw is moved by EM to the best fit under any survey weights, times a bootstrap of its own. The draws
then have the spread of a sandwich estimate (Newton and Raftery, 1994), which unequal weights widen.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import View
from dppjax.engine.run import Run
from dppjax.numerics.host import one_blas_thread
from dppjax.posterior.arrays import TINY, log_sum, sample_slots
from dppjax.posterior.laws.normal import Normal
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import Budget

BUDGET = Budget(fewest=32, most=200, terms=4e6)
MOST_STEPS = 200
SETTLED = 2e-3  # the largest change of a share in one step, in its standard errors
STRATUM_ROWS, STRATIFIED_STEPS = 1280, 10  # more steps could carry a component across a boundary
Factors = Float[np.ndarray, " unit"] | float  # of the weights


def em_step(
    draw: Mixture, first: Mixture, cells: np.ndarray, x: np.ndarray, weights: Float[np.ndarray, " row"]
) -> Mixture:
    """The `first` draw counts as d + 1 rows of each component, so that a small one keeps its shape."""
    chances = draw.memberships(cells, x)[..., 0] * weights
    expected = (draw.weights_at(x)[..., 0] * weights).sum(axis=1)
    log_weights = draw.log_weights + np.log((chances.sum(axis=1) + TINY) / (expected + TINY))[:, None]
    laws = tuple(
        law.refitted(own, chances, cells[:, span], x - draw.centre, draw.d + 1)
        for (law, span), own in zip(draw.spans, first.laws, strict=True)
    )
    return replace(draw, log_weights=log_weights - log_sum(log_weights.copy()), laws=laws)


def reweighted(mixture: Mixture, view: View) -> Mixture:
    """The slots keep their places."""
    if view.weights is None:
        return mixture
    return _bootstrapped(mixture, view, 1, MOST_STEPS // (1 + 4 * _has_hidden(view)))


def bootstrapped_within(mixture: Mixture, view: View, labels: Int[np.ndarray, " unit"]) -> Mixture:
    """To an even sample of each label's units, which stands for them all. So a rare group has all its own."""
    strata = [np.flatnonzero(labels == own) for own in np.unique(labels[view.counts > 0])]
    chosen = [own[view.take(own, view.counts[own]).even_units(STRATUM_ROWS)] for own in strata]
    sizes = [len(own) for own in chosen]
    factors = np.repeat([view.counts[own].sum() for own in strata] / np.array(sizes), sizes)
    return _bootstrapped(mixture, view.take(np.concatenate(chosen)), factors, STRATIFIED_STEPS)


def of_population(run: Run) -> Run:
    """For answers alone: it has a single short chain."""
    if run.view.weights is None:
        return run
    index = BUDGET.choose(run, None)
    mixture, draws = reweighted(Mixture.from_run(run, index), run.view), run.draws
    rest = replace(draws, parameters={}).map(
        lambda own: own.reshape(draws.n_components.size, *own.shape[2:])[None, index]
    )
    own = {name: values for law in mixture.laws for name, values in law.for_draws().items()}
    log_weights, slopes, *found = (
        np.moveaxis(values, -1, 0)[None]
        for values in (mixture.log_weights, mixture.weight_slopes, *own.values())
    )
    parameters = dict(zip(own, found, strict=True))
    return replace(
        run, draws=replace(rest, log_weights=log_weights, weight_slopes=slopes, parameters=parameters)
    )


def _has_hidden(view: View) -> bool:
    return bool(view.observed.is_hidden.any() or np.isnan(view.cells).any())


def _bootstrapped(mixture: Mixture, view: View, factors: Factors, most_steps: int) -> Mixture:
    with one_blas_thread():
        each = (mixture.select(np.array([i])) for i in range(mixture.n_draws))
        return Mixture.stacked([_of_draw(own, view, i, factors, most_steps) for i, own in enumerate(each)])


def _of_draw(first: Mixture, view: View, seed: int, factors: Factors, most_steps: int) -> Mixture:
    generator, draw = np.random.default_rng([seed, 1]), first
    labels = sample_slots(first.memberships(view.seen, view.x), generator.random((view.n, 1))).T
    (cells,) = first.completed(view.seen, view.x, labels, 0 * labels, generator)
    weights, has_hidden = factors * view.bootstrap(generator), _has_hidden(view)
    for _ in range(most_steps):
        before, draw = draw, em_step(draw, first, cells, view.x, weights)
        if (
            np.abs(np.exp(draw.log_weights) - np.exp(before.log_weights)).max()
            < SETTLED / np.sqrt(4 * view.total)
            and before is not first
        ):
            break
        if has_hidden:  # or the sample's law would hold them
            labels = sample_slots(draw.memberships(view.seen, view.x), generator.random((view.n, 1))).T
            (cells,) = draw.completed(view.seen, view.x, labels, 0 * labels, generator)
    if view.with_zeros:  # the normal law has a copy
        normal = Normal.with_zero_shares(draw.laws[0].parameters, draw.laws[1].parameters["shares"], view)
        draw = replace(draw, laws=(replace(draw.laws[0], parameters=normal), *draw.laws[1:]))
    return draw
