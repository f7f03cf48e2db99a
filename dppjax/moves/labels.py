"""Draw each row's component, and then update every part given those labels."""

from jaxtyping import Array, Float

from dppjax.moves.blanks import fill, seen_log_densities
from dppjax.moves.relabel import Labels, relabel, suits
from dppjax.numerics.binomial import multinomial
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_sum_exp, masked
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target


def draw_labels(noise: Noise, target: Target, state: State) -> tuple[Labels, Float[Array, ""], Target]:
    """The labels; the log likelihood with them and the blanks summed out; the target with those drawn."""
    rows, blanks = target.rows, None
    scores, joint = target.log_terms(state)
    if len(rows.blanks):
        log_densities, blanks = seen_log_densities(target, state.components)
        joint = masked(state.active, scores + log_densities)
    labels, log_mixture = multinomial(noise, rows.present, joint, rows.counts.tier)
    if blanks is not None:
        target = target._replace(rows=fill(noise, rows, state.components, blanks, labels))
    return labels, rows.total(log_mixture - log_sum_exp(scores)), target


def update_given_labels(noise: Noise, target: Target, state: State, labels: Labels) -> tuple[State, Tally]:
    """The family goes last, because it draws afresh what the steps before it have summed out."""
    counts, categories = target.rows.add_up(labels), target.categories
    state = state.with_components(log_odds=categories.draw(noise, categories.counts(target.rows, labels)))
    state = target.weights.update_given(noise, state, counts)
    state = target.family.update_scales(noise, state, counts > 0)
    evidence = target.family.evidence(state, target.rows, labels, state.components)
    state, tally = target.locations.update_given(noise, state, evidence)
    if suits(target):
        evidence, counted = relabel(noise, target, state, labels, evidence)
        tally |= counted
    return target.family.update_given(noise, state, evidence), tally
