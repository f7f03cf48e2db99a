"""Draw each row's component, and then update every part given those labels."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.moves.relabel import Labels, relabel, suits
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_sum_exp
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target


def draw_labels(noise: Noise, target: Target, state: State) -> tuple[Labels, Float[Array, ""]]:
    """The labels, and the log likelihood with the labels summed out."""
    scores, joint = target.log_terms(state)
    labels, log_mixture = noise.categories(joint)
    log_likelihood = target.rows.total(log_mixture - log_sum_exp(scores))
    return jnp.where(jnp.arange(len(joint))[:, None] == labels, target.rows.present, 0), log_likelihood


def update_given_labels(noise: Noise, target: Target, state: State, labels: Labels) -> tuple[State, Tally]:
    """The family goes last, because it draws afresh what the steps before it have summed out."""
    counts = target.rows.total(labels)
    state = target.weights.update_given(noise, state, counts)
    state = target.family.update_scales(noise, state, counts > 0)
    evidence = target.family.evidence(state, target.rows, labels, state.components)
    state, tally = target.locations.update_given(noise, state, evidence)
    if suits(target):
        evidence, counted = relabel(noise, target, state, labels, evidence)
        tally |= counted
    return target.family.update_given(noise, state, evidence), tally
