"""Rows that were seen with normal errors of known covariance. A sweep's true values are not kept."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics import linalg
from dppjax.numerics.cholesky import dot
from dppjax.numerics.densities import residuals
from dppjax.numerics.noise import Noise
from dppjax.numerics.noisy import Blurred
from dppjax.numerics.sums import short_sum
from dppjax.numerics.trees import pytree, select
from dppjax.parts.families.blocks import Blocks
from dppjax.parts.observation import (
    Drawn,
    Observation,
    draw_labels,
    log_others,
    of_own,
    pad_to,
    slots_of,
    sound,
)
from dppjax.parts.state import State
from dppjax.parts.units import Labels, Units

WIDEST_STEP = 0.5  # of a log standard deviation, which suits a component that its rows say nothing of


@pytree
class WithErrors(Observation):
    covariances: Float[Any, "d d n"]
    roots: Float[
        Any, "d d n"
    ]  # whose rows, times independent standard normals, add up to a draw of the errors
    seen: Bool[Any, "d n"]

    @property
    def most_hidden(self) -> int:
        return self.seen.shape[-2]

    def draw(self, noise: Noise, state: State, units: Units, family: Blocks) -> Drawn:
        """The label, and then a step of Σ, with the true values summed out. Then those."""
        components = state.components
        recorded = jnp.moveaxis(residuals(units.y, units.x, components.location, components.slopes), 1, 0)
        errors, seen = self.covariances[:, :, None], self.seen[:, None]
        log_seen = sound(
            Blurred.of(_by_slot(components.whitener)[1], errors, seen, jnp).log_density(recorded, jnp)
        )
        log_blur = family.located.log_blur(components.whitener)[:, None]
        drawn = draw_labels(noise, state, units, log_others(state, units, family) + log_blur + log_seen)

        slots = slots_of(drawn.labels)
        own, log_own = of_own(recorded, slots), of_own(log_seen, slots)
        if units.whole is None:
            state = self._rescale(noise, state, units, family, drawn.labels, own, log_own)
        root, law = self._own_law(state.components.whitener, slots)
        true, errors = (dot(factor, list(noise.normal(own.shape))) for factor in (root, self.roots))
        y = units.y - own + law.true_residuals(own, true, errors, jnp)
        return drawn._replace(units=units._replace(y=jnp.where(jnp.isfinite(y), y, units.y)), state=state)

    def padded(self, n: int, most_hidden: int) -> Self:
        return replace(self, **{name: pad_to(values, (n,)) for name, values in vars(self).items()})

    def _rescale(
        self,
        noise: Noise,
        state: State,
        units: Units,
        family: Blocks,
        labels: Labels,
        own: Float[Array, "d n"],
        log_own: Float[Array, " n"],
    ) -> State:
        """A random walk of each slot's log standard deviations. Large errors let the true values pin them."""
        numeric, old, counts, d = family.located, state.components, units.add_up(labels), len(own)
        steps = WIDEST_STEP * (d * (1 + counts)) ** (-noise.uniform(counts.shape) / 2)
        log_factors = steps[:, None] * noise.normal(old.location.shape)
        new = old.with_fields(whitener=old.whitener * jnp.exp(-log_factors)[:, None])

        log_new = sound(self._own_law(new.whitener, slots_of(labels))[1].log_density(own, jnp))
        log_gain = units.add_up(labels * (log_new - log_own))
        log_gain += counts * (numeric.log_blur(new.whitener) - numeric.log_blur(old.whitener))
        log_prior_ratio = numeric.log_prior(state, units, new) - numeric.log_prior(state, units, old)
        log_jacobian = (2 if numeric.diagonal else d + 1) * short_sum(log_factors)
        accepted = state.active & noise.accept(log_gain + log_prior_ratio + log_jacobian)
        return state.with_components(whitener=select(accepted, new.whitener, old.whitener))

    def _own_law(self, whitener: Float[Array, "slot d d"], slots: Int[Array, " n"]) -> tuple[Array, Blurred]:
        root, covariance = (of_own(values, slots) for values in _by_slot(whitener))
        return root, Blurred.of(covariance, self.covariances, self.seen, jnp)


def _by_slot(whitener: Float[Array, "slot d d"]) -> list[Float[Array, "d d slot 1"]]:
    """Lᵀ, and Σ = LLᵀ."""
    root = linalg.transpose(linalg.invert_triangular(whitener))
    return [
        jnp.moveaxis(own, 0, 2)[..., None] for own in (root, linalg.product(linalg.transpose(root), root))
    ]
