"""Move rows between components with the covariances summed out.

In many dimensions a drawn covariance fits its own rows so well that they seldom leave. Here a row sees what
a component's other rows predict for it. Many rows move at once, so the move needs an acceptance step.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.noise import Noise
from dppjax.numerics.student import leave_one_out
from dppjax.numerics.sums import log_sum_exp, masked, total
from dppjax.numerics.trees import select
from dppjax.numerics.wishart import Wishart
from dppjax.parts.rows import Labels, Rows
from dppjax.parts.shares import Shares
from dppjax.parts.state import State, Tally, tally
from dppjax.parts.statistics import SufficientStatistics

# With fewer responses than this, the plain draw of the labels does as well for its cost.
LEAST_COLUMNS = 7


def relabel(
    noise: Noise,
    state: State,
    rows: Rows,
    labels: Labels,
    statistics: SufficientStatistics,
    scores: Float[Array, "slot #n"],
    gather: Callable[[Shares], SufficientStatistics],
    covariance_law: Callable[[Array, Array], Wishart],
) -> tuple[SufficientStatistics, Tally]:
    """Σ must be drawn afresh next, from the sufficient statistics that this returns.

    Args:
        scores: The terms of a label's log odds that are not the normal density's.
        gather: Gives the sufficient statistics under some labels.
        covariance_law: Gives the posterior of Σ, from a count and a scatter.
    """
    location = state.components.location

    def assess(
        labels: Labels, statistics: SufficientStatistics
    ) -> tuple[Float[Array, ""], Float[Array, "slot n"]]:
        """The log posterior of the labels, and each row's log odds given the other rows' labels."""
        law = covariance_law(statistics.n_rows, statistics.scatter_at(location))
        log_posterior = _log_marginal(state, law) + _log_weights(rows, scores, labels)
        return log_posterior, scores + leave_one_out(law, rows.y, location, labels)

    log_posterior, log_odds = assess(labels, statistics)
    drawn, _ = noise.categories(log_odds)
    # The share of the rows that take part varies, since too many changes at once are seldom accepted.
    movers = jnp.where(noise.uniform(drawn.shape) < 2 * noise.uniform(), rows.present, 0)
    proposed = jnp.where(movers > 0, jnp.arange(len(labels))[:, None] == drawn, labels)
    proposed_statistics = gather(Shares.of(rows, proposed))
    proposed_log_posterior, log_odds_back = assess(proposed, proposed_statistics)

    log_forth = rows.total(movers * _log_chances(proposed, log_odds))
    log_back = rows.total(movers * _log_chances(labels, log_odds_back))
    accepted = noise.accept(proposed_log_posterior - log_posterior + log_back - log_forth)
    return select(accepted, proposed_statistics, statistics), {"labels": tally(accepted)}


def _log_marginal(state: State, law: Wishart) -> Float[Array, ""]:
    return -masked(state.active, law.log_constant(), 0).sum()


def _log_weights(rows: Rows, scores: Float[Array, "slot #n"], labels: Labels) -> Float[Array, ""]:
    return rows.total(labels * scores).sum()


def _log_chances(labels: Labels, log_odds: Float[Array, "slot n"]) -> Float[Array, " n"]:
    return total(labels * log_odds) - log_sum_exp(log_odds)
