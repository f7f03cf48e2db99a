"""Share out rows that stand for several observations each, with no loop whose length depends on the draw."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import exponentials

MOST_TERMS = 64


def count_bound(most: int) -> int:
    """The bound on the counts to compile for."""
    return next(bound for bound in (1, 8, MOST_TERMS, 1000, 2**24) if bound >= most)


def binomial(noise: Noise, counts: Float[Array, " n"], chance: Float[Array, " n"], bound: int) -> Array:
    """How many of `counts` uniforms lie below `chance`. Its law is off by under 1e-6.

    The uniform of a given rank is a beta draw. At the expected rank it leaves a binomial whose mean is about
    the root of the first one's (Devroye, 1986). What is left after a few such steps is drawn by inversion.
    """
    if bound == 1:
        return jnp.where(noise.uniform(chance.shape) < chance, counts, 0)

    def narrow(noise: Noise, carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        found, sign, counts, chance = _with_small_chance(*carry)
        rank = jnp.maximum(jnp.round(counts * chance), 1)
        below, above = noise.log_gamma(jnp.stack([rank, jnp.maximum(counts + 1 - rank, 1)]))
        uniform = jax.nn.sigmoid(below - above)
        is_low = (uniform <= chance) & (counts > 0)
        rest = jnp.where(is_low, (chance - uniform) / (1 - uniform), jnp.maximum(1 - chance / uniform, 0))
        found += sign * jnp.where(is_low, rank, rank - 1)
        return (found, jnp.where(is_low, sign, -sign), jnp.where(is_low, counts - rank, rank - 1), rest), None

    carry: tuple[Array, ...] = jnp.zeros_like(chance), jnp.ones_like(chance), counts + 0 * chance, chance
    if bound > MOST_TERMS:
        carry, _ = noise.repeat(2 if bound <= 1000 else 4, narrow, carry)
    found, sign, counts, chance = _with_small_chance(*carry)

    def invert(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mass, left, drawn = carry
        following = mass * (counts - k) / (k + 1) * (chance / (1 - chance))
        # Rounding may leave a sliver of the uniform, which must not run on through impossible values.
        goes_on = (left > mass) & ((following > 1e-9) | (following > mass))
        return following, jnp.where(goes_on, left - mass, 0), drawn + goes_on.astype(mass.dtype)

    start = jnp.exp(counts * jnp.log1p(-chance)), noise.uniform(chance.shape), jnp.zeros_like(chance)
    terms = jnp.arange(min(bound, MOST_TERMS), dtype=chance.dtype)
    return found + sign * jax.lax.scan(lambda carry, k: (invert(k, carry), None), start, terms)[0][2]


def multinomial(
    noise: Noise, counts: Float[Array, " n"], log_odds: Float[Array, "option n"], bound: int
) -> tuple[Float[Array, "option n"], Float[Array, " n"]]:
    """How many of each row's observations take each option, and the log of the row's total odds."""
    if bound == 1:
        chosen, log_total = noise.categories(log_odds)
        return jnp.where(jnp.arange(len(log_odds))[:, None] == chosen, counts, 0), log_total
    odds, top = exponentials(log_odds)
    running = [odds[-1]]
    for option in odds[-2::-1]:
        running.append(running[-1] + option)
    # Of an option, given that no earlier one was taken. For the last possible one it is exactly 1.
    later = jnp.stack([0 * top, *running[:-1]][::-1])
    chances = jnp.where(later > 0, odds / (odds + later), 1)

    def take(noise: Noise, carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        option, left = carry
        taken = binomial(noise, left, chances[option], bound)
        return (option + 1, left - taken), taken

    return noise.repeat(len(odds), take, (jnp.int32(0), counts + 0 * top))[1], top + jnp.log(running[-1])


def _with_small_chance(found: Array, sign: Array, counts: Array, chance: Array) -> tuple[Array, ...]:
    """The same found + sign · Binomial(counts, chance), with a chance of at most 1/2."""
    flips = chance > 0.5
    return (
        found + jnp.where(flips, sign * counts, 0),
        jnp.where(flips, -sign, sign),
        counts,
        jnp.maximum(jnp.minimum(chance, 1 - chance), 0),
    )
