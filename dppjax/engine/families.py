"""In warm-up, a chain that is hopelessly behind takes the state of the best one of its family.

Families never share anything, so their agreement is still evidence. No kept draw follows a rule but the
sampler's own, so the posterior is untouched.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.diagnostics.traces import families
from dppjax.engine.run import Run

N_PARTS, LEAST_GAP = 12, 20  # of the warm-up, and the sweeps in one
FIRST_PART, LAST_PART = 3, 10  # chains first settle alone, and at the end the copies drift apart


def next_meeting(sweeps_done: int, n_warmup: int) -> int | None:
    """The sweeps done at the first meeting after these."""
    gap = max(n_warmup // N_PARTS, LEAST_GAP)
    meeting = gap * max(sweeps_done // gap + 1, FIRST_PART)
    return meeting if meeting * N_PARTS <= n_warmup * LAST_PART else None


def sources(
    run: Run,
    log_likelihoods: Float[np.ndarray, " chain"],
    counts: Int[np.ndarray, " chain"],
    variance_shapes: Float[np.ndarray, " #chain"],
) -> Int[np.ndarray, " chain"]:
    """The chain whose state each goes on from."""
    family = families(len(counts))
    leads, is_hopeless = standings(run, log_likelihoods, counts, variance_shapes)
    leads = np.where(is_hopeless & (family[:, None] == family), leads, 0)
    return np.where(leads.any(axis=1), leads.argmax(axis=1), np.arange(len(counts)))


def standings(
    run: Run,
    log_likelihoods: Float[np.ndarray, " chain"],
    counts: Float[np.ndarray, " chain"],
    variance_shapes: Float[np.ndarray, " #chain"],
) -> tuple[Float[np.ndarray, "chain other"], Bool[np.ndarray, "chain other"]]:
    """How far each other chain leads in log posterior probability, roughly; and whether that is decisive.

    A cluster costs about half the log of how much the rows narrow each of its parameters. That is rough, so a
    lead must hold at half that cost too, and exceed twice the noise of a difference of log likelihoods.
    """
    data, (p, q) = run.data, map(len, run.model._covariates(run.data))
    linear = data.d * (1 + p) + 1 + q + sum(len(levels) - 1 for levels in data.categories.values())
    quadratic = data.d if run.model.covariance == "diagonal" else data.d * (data.d + 1) / 2
    prior_rows = 2 * np.median(variance_shapes) + data.d
    narrowing = np.log1p(data.total / np.median(counts) / prior_rows)
    cost = (linear * np.log(data.total) + quadratic * narrowing) / 2
    gains, extra = (own - own[:, None] for own in (np.nan_to_num(log_likelihoods, nan=-1e30), counts))
    leads = np.minimum(gains - cost * extra, gains - cost * extra / 2)
    return leads, leads > 5 + 2 * np.sqrt((linear + quadratic) * np.maximum(counts, counts[:, None]))
