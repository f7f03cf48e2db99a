"""Split and merge for weights with infinitely many components, as a Dirichlet process has.

Given the labels, the occupied components are a finite mixture in which none may be empty. The usual jumps
serve that, if a split then shares out its rows, and is undone when a child gets none.
"""

from collections.abc import Callable

from jaxtyping import Array, Float

from dppjax.moves import jump
from dppjax.moves.pairs import Pair
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import select
from dppjax.parts.rows import Labels
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target

JumpAt = Callable[[Noise, Target, State, Pair, jump.Rest], tuple[State, Tally]]


def split_or_merge_clusters(
    noise: Noise, target: Target, state: State, labels: Labels, names: tuple[str, str], jump_at: JumpAt
) -> tuple[State, Labels, Tally]:
    """The weights must be drawn afresh next, and so must the components that are empty."""
    weights, before = target.weights.of_clusters(noise, state, target.rows.add_up(labels))
    finite = target._replace(weights=weights)
    pair = Pair.choose(noise, finite, before, names)
    members = labels[pair.first] + labels[pair.second]
    rest = jump.Rest.of(finite, before, pair.others(before)).given(members)
    after, _ = jump_at(noise, finite, before, pair, rest)

    first, second = pair.log_joints(finite, after)
    to_second = target.rows.some_of(noise, members, sigmoid(second - first))
    shared_out = select(jump.is_slot(state, pair.first), (members - to_second)[None], labels)
    shared_out = select(jump.is_slot(state, pair.second), to_second[None], shared_out)
    accepted = (after.n_components != before.n_components) & _none_is_empty(
        after, target.rows.add_up(shared_out)
    )

    state = select(accepted, state._replace(components=after.components, family=after.family), state)
    state, counted = jump.record(state, names, accepted)
    return state, select(accepted, shared_out, labels), counted


def _none_is_empty(state: State, counts: Float[Array, " slot"]) -> Array:
    return (state.active == (counts > 0)).all()
