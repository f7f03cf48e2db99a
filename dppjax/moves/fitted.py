"""Split and merge with proposals fitted to the data, for covariates or several responses.

The labels say which units belong to the parent, or to the pair. Both sides of the jump are then proposed
from one fit to those units. It knows nothing of the components being replaced, so it serves both directions.

A pair that no such fit finds could not have come from a split, so it never merges, however poor it is.
Crowded starts leave such pairs. While warm-up searches, some merges therefore start the fit from the pair
itself. Their ratio then compares the probabilities of the two modes. They are not reversible.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from dppjax.moves import jump
from dppjax.moves.pairs import Pair
from dppjax.moves.proposal import fit_proposal
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR
from dppjax.numerics.trees import select
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target

NAMES = ("fitted split", "fitted merge")
ONE_WAY_CHANCE = 0.5  # of a merge, while warm-up searches
# In the log. A chain must not leave a mode that may matter, or all would agree on a part of the posterior.
ONE_WAY_MARGIN = math.log(1000)

Flag = Bool[Array, ""] | bool


def split_or_merge_at(
    noise: Noise,
    target: Target,
    state: State,
    pair: Pair,
    rest: jump.Rest,
    n_tries: int,
    searching: Flag = False,
) -> tuple[State, Tally]:
    """The rest must be `given` the members."""
    is_one_way = searching & ~pair.growing & (noise.uniform() < ONE_WAY_CHANCE)
    # Each try is a trio of the parent and two children. All tries share the first one's parent.
    proposal = fit_proposal(noise, target, state, rest, pair, is_one_way)
    trios = proposal.draw(noise, n_tries)
    present = state.components.take(jnp.stack([pair.first, pair.first, pair.second]))
    trios = trios.put(0, select((jnp.arange(3) == 0) == pair.growing, present, trios.take(0)))
    log_parent_proposal, log_children_proposal = proposal.log_densities(trios)
    log_priors = target.log_component_prior(state, trios)

    parent = trios.take((0, 0))
    children = jax.tree.map(lambda field: jnp.swapaxes(field[:, 1:], 0, 1), trios)
    old, new = [parent.take(None)], [children.take(0), children.take(1)]
    log_gain = jump.log_likelihood_gain(target, state, rest, old, new)
    log_gain += jump.log_weights_gain(target, state, rest, old, new)
    log_prior_ratio = log_priors[:, 1:].sum(-1) - log_priors[0, 0]
    # A hyperparameter that would hold the jump back is summed out here, and drawn again below.
    log_summed_out = partial(target.family.log_summed_out, state, rest.active)
    log_prior_ratio += log_summed_out(new) - log_summed_out(old)
    log_ratios = log_gain + log_prior_ratio + log_parent_proposal[0] - log_children_proposal
    log_ratios += is_one_way * ONE_WAY_MARGIN
    # Two states outside the window would cancel in the ratio.
    log_ratios = jnp.where(log_priors[0, 0] > FLOOR / 2, log_ratios, jnp.nan)
    state, tally = pair.settle(noise, target, state, parent, children, log_ratios)
    return target.family.redraw(noise, state), tally
