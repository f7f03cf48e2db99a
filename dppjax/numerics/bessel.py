"""The modified Bessel function of the second kind, which JAX lacks."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

# The integral ends where its integrand has fallen by e^-40, which is below float64's rounding.
DEPTH = 40
# The rule's error is about exp(-π² / step), and these keep the step under 1/4 from x = 1e-12 up.
N_NODES = 256


def log_bessel_k(nu: Float[Array, ""], x: Float[Array, " x"]) -> Float[Array, " x"]:
    """log K_ν(x) for positive ν and x, by the trapezoid rule on 2 K_ν(x) = ∫ exp(νt - x cosh t) dt."""
    # The integral does not depend on where its nodes lie, so neither do its derivatives.
    low, high = _ends(*lax.stop_gradient((nu, x)))
    step = (high - low) / (N_NODES - 1)
    nodes = low[:, None] + step[:, None] * jnp.arange(N_NODES, dtype=x.dtype)[None]
    return jax.nn.logsumexp(nu * nodes - x[:, None] * jnp.cosh(nodes), axis=1) + jnp.log(step / 2)


def _ends(nu: Float[Array, ""], x: Float[Array, " x"]) -> tuple[Float[Array, " x"], Float[Array, " x"]]:
    """At u from its mode the exponent is lower by (q - ν)(cosh u - 1) + ν(e^u - 1 - u); q² = x² + ν²."""
    mode, q = jnp.arcsinh(nu / x), jnp.hypot(x, nu)
    below = jnp.minimum(jnp.arccosh(1 + DEPTH * (q + nu) / x**2), DEPTH / nu + jnp.sqrt(2 * DEPTH / nu))
    return mode - below, mode + jnp.arccosh(1 + DEPTH / q)
