"""Rows whose values were all seen."""

from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.observation import Drawn, Observation, draw_labels
from dppjax.parts.state import State
from dppjax.parts.units import Units


@pytree
class Complete(Observation):
    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        log_densities = family.log_densities(state, units, state.components)
        return draw_labels(noise, state, units, units.scores(state.components.logits) + log_densities)
