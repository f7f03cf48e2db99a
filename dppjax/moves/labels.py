"""Draw each row's component, and then update every part given those labels."""

from jaxtyping import Array, Float

from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_sum_exp, masked
from dppjax.parts.rows import Labels
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target


def draw_labels(noise: Noise, target: Target, state: State) -> tuple[Labels, Float[Array, ""], Target, State]:
    """The labels; the log likelihood of what was seen; the target with the true values; and the state."""
    drawn = target.observation.draw(noise, state, target.rows, target.family)
    log_likelihood = target.rows.total(
        drawn.log_mixture - log_sum_exp(masked(state.active, target.scores(state)))
    )
    return drawn.labels, log_likelihood, target._replace(rows=drawn.rows), drawn.state


def update_given_labels(noise: Noise, target: Target, state: State, labels: Labels) -> tuple[State, Tally]:
    state = target.weights.update_given(noise, state, target.rows.add_up(labels))
    return target.family.update_given(noise, state, target.rows, labels, target.locations, target.scores)
