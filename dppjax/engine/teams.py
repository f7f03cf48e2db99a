"""In warm-up, a chain that is hopelessly behind takes the state of the best one of its team.

Teams never share anything, so their agreement is still evidence. No kept draw follows a rule but the
sampler's own, so the posterior is untouched.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.diagnostics.traces import teams
from dppjax.engine.run import Run, Settings
from dppjax.model.model import covariates_of
from dppjax.moves.sweep import SEARCH_SHARE

GAP = 25  # sweeps between meetings
FIRST_MEETING = 75  # chains first settle alone
GROWTH = 1.25  # of a warm-up at whose end some team is behind


def next_meeting(sweeps_done: int, settings: Settings) -> int | None:
    """The sweeps done at the first meeting after these. Late ones are further apart, and so few."""
    gap = GAP * 2 ** (sweeps_done // (40 * GAP)).bit_length()
    meeting = max(gap * (sweeps_done // gap + 1), FIRST_MEETING)
    return meeting if meeting <= SEARCH_SHARE * settings.n_warmup and settings.n_chains > 1 else None


def meet(
    run: Run,
    log_likelihoods: Float[np.ndarray, " chain"],
    counts: Int[np.ndarray, " chain"],
    hyperparameters: dict[str, np.ndarray],
) -> tuple[Run, Int[np.ndarray, " chain"]]:
    """The run, with a longer warm-up if a whole team is behind; and the chain that each goes on from."""
    team, settings, goal = teams(len(counts)), run.settings, run.settings.goal
    leads, is_hopeless = _standings(run, log_likelihoods, counts, hyperparameters)
    own = np.where(is_hopeless & (team[:, None] == team), leads, 0)
    sources = np.where(own.any(axis=1), own.argmax(axis=1), np.arange(len(counts)))
    is_late = any(is_hopeless[team == one].all(axis=0).any() for one in np.unique(team))
    if is_late and goal and goal.free_warmup and not next_meeting(run.sweeps_done, settings):
        longer = replace(settings, n_warmup=int(GROWTH * settings.n_warmup) + GAP)
        limit = goal.most_sweeps if settings.until == "components" else goal.cheap_sweeps
        run = replace(run, settings=longer) if longer.n_sweeps <= limit else run
    return run, sources


def is_behind(run: Run) -> Bool[np.ndarray, " chain"]:
    """Whether a chain's draws are trapped in a poorer fit than another's."""
    draws = run.draws
    means = draws.log_likelihood.mean(axis=1), draws.n_clusters.mean(axis=1)
    # A chain with spare clusters fits as well as one without: only the count is then in doubt.
    fits_worse = means[0] - means[0][:, None] > np.median(draws.log_likelihood.std(axis=1))
    return np.asarray((_standings(run, *means, draws.hyperparameters)[1] & fits_worse).any(axis=1))


def _standings(
    run: Run,
    log_likelihoods: Float[np.ndarray, " chain"],
    counts: Float[np.ndarray, " chain"],
    hyperparameters: dict[str, np.ndarray],
) -> tuple[Float[np.ndarray, "chain other"], Bool[np.ndarray, "chain other"]]:
    """How far each other chain leads in log posterior probability, roughly; and whether that is decisive.

    A cluster costs about half the log of how much the rows narrow each of its parameters. That is rough, so a
    lead must hold at half that cost too, and exceed twice the noise of a difference of log likelihoods.
    """
    view, (p, q) = run.view, map(len, covariates_of(run.model, run.view))
    linear = view.d * (1 + p) + len(view.apart) * (2 + p) + 1 + q + sum(view.n_levels) - len(view.n_levels)
    quadratic = view.d if run.model.covariance == "diagonal" else view.d * (view.d + 1) / 2
    shapes = hyperparameters.get("variance_shape", getattr(run.model.variance, "shape", 1.0))
    prior_rows = 2 * np.median(shapes) + view.d
    narrowing = np.log1p(view.total / np.median(counts) / prior_rows)
    cost = (linear * np.log(view.total) + quadratic * narrowing) / 2
    gains, extra = (own - own[:, None] for own in (np.nan_to_num(log_likelihoods, nan=-1e30), counts))
    leads = np.minimum(gains - cost * extra, gains - cost * extra / 2)
    return leads, leads > 5 + 2 * np.sqrt((linear + quadratic) * np.maximum(counts, counts[:, None]))
