"""The data as the sampler sees them, and the likelihood of a row under a component."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.fusion import stored
from dppjax.model.linalg import log_det_triangular, product, transpose
from dppjax.model.state import Components
from dppjax.model.sums import FLOOR, fold, larger


class Rows(NamedTuple):
    """Standardised rows. They lie along the last axis, which is the one that a CPU vectorises."""

    y: Float[Array, "d n"]  # less γ₀ᵀx
    x: Float[Array, "p n"]  # the covariates of the means
    design: Float[Array, "q #n"]  # the covariates of the weights, orthogonal; a single 1 if there are none
    present: Float[Array, " n"]  # 0 for the rows that pad data sets to a common size
    rounding: Float[Array, " d"]  # the variance of the error that rounding y has made

    def scores(self, components: Components) -> Float[Array, "*stack #n"]:
        """The log weight of each component at each row, before normalising."""
        return _combine(components.logits, self.design)

    def residuals(self, components: Components) -> Float[Array, "*stack d n"]:
        centred = self.y - stored(components.location)[..., None]
        return centred - _combine(transpose(components.slopes), self.x) if len(self.x) else centred

    def log_densities(self, components: Components) -> Float[Array, "*stack n"]:
        """log N(y | μ + γᵀx, Σ), averaged over the rounding error. That keeps it bounded as Σ shrinks."""
        whitener = components.whitener
        blur = (whitener**2 * self.rounding).sum((-2, -1))
        height = stored(log_det_triangular(whitener) - (blur + len(self.y) * math.log(2 * math.pi)) / 2)
        if len(self.y) + len(self.x) == 1:
            scaled = stored(whitener) * self.residuals(components)
        else:  # one product with the data, which all components and chains share
            loadings = jnp.concatenate([whitener, -product(whitener, transpose(components.slopes))], -1)
            offset = product(whitener, components.location[..., None])
            scaled = _combine(loadings, jnp.concatenate([self.y, self.x])) - stored(offset)
        squares = fold(jax.lax.add, jnp.moveaxis(scaled, -2, 0) ** 2)
        return larger(height[..., None] - squares / 2, FLOOR / 1e6)

    def total(self, values: Float[Array, "*stack #n"]) -> Float[Array, "*stack"]:
        """The sum over the rows that are present. A product is faster than XLA's reduction."""
        return values[..., 0] * self.present.sum() if values.shape[-1] == 1 else stored(values) @ self.present


def _combine(
    coefficients: Float[Array, "*stack column"], columns: Float[Array, "column n"]
) -> Float[Array, "*stack n"]:
    return stored(coefficients) * columns[0] if len(columns) == 1 else stored(coefficients @ columns)
