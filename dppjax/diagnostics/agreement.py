"""Whether independent families of chains find the same groups.

Draws differ even in one chain, and more so where the data leave doubt. So each check is of what the families
differ by beyond the differences between neighbouring draws.
"""

import numpy as np
from jaxtyping import Float, Int

from dppjax.diagnostics.traces import N_FAMILIES, families
from dppjax.diagnostics.verdict import FORECAST_ERROR

LEAST_AGREEMENT = 0.9  # of any two families, on the scale of the adjusted Rand index
MOST_SPREAD = 0.3  # of a count's probability between chains. A quarter that differ wholly make 0.45.
CHANCE = 4  # times the mean that chance gives a squared gap, and so two standard errors
_FEWEST_DRAWS = 4  # of each chain, to compare chains rather than families
_N_PAIRS = 8000
_ONE_CHANGE = 1 / 6  # the mean variance of a chain that changes its side once, at a random time
_UNSEEN_CHANGES = 3  # the upper 95% limit of their mean number, when none is seen
# As a share of the pairs, since the index has no scale where nearly all rows are one group.
_LEAST_APART = 0.1


def find_disagreements(
    partitions: Int[np.ndarray, "draw row"],
    counts: Int[np.ndarray, " draw"],
    chains: Int[np.ndarray, " draw"],
    n_chains: int,
) -> list[str]:
    """One sentence for each check that fails. The draws of a chain are together, and in order."""
    sides = families(n_chains)[chains] if n_chains > 1 else np.arange(len(chains)) * N_FAMILIES // len(chains)
    n_sides = max(families(n_chains).max() + 1, N_FAMILIES * (n_chains == 1))
    if np.bincount(sides, minlength=n_sides).min() < 2:
        return ["too few of the chains have these groups in two draws or more"]
    one, other = np.random.default_rng(0).integers(partitions.shape[1], size=(2, _N_PAIRS))
    together, noise = _by_side(partitions[:, one] == partitions[:, other], chains, sides)
    noise, shares = noise.mean(axis=1), together.mean(axis=1)
    gaps = ((together[:, None] - together) ** 2).mean(axis=2) - CHANCE * (noise + noise[:, None])
    by_chance = shares[:, None] * np.maximum(1 - shares, _LEAST_APART) + 1e-12
    problems = []
    if (agreement := 1 - (gaps / (by_chance + by_chance.T)).max()) < LEAST_AGREEMENT:
        problems.append(
            f"independent chains label the rows differently (index {agreement:.2f}, limit {LEAST_AGREEMENT})"
        )
    # A family may hold chains of two modes, which its average would hide.
    values, (_, own, sizes) = np.unique(counts), np.unique(chains, return_inverse=True, return_counts=True)
    sides = own if n_chains > 1 and sizes.min() >= _FEWEST_DRAWS else sides
    chances, noise = _by_side(counts[:, None] == values, chains, sides)
    excess = chances.var(axis=0, ddof=1) - noise.mean(axis=0)
    if excess.max() > MOST_SPREAD**2:
        worst = chances[:, excess.argmax()]
        problems.append(
            "independent chains differ on the number of groups "
            f"(the probability of {values[excess.argmax()]} runs from {worst.min():.2f} to {worst.max():.2f})"
        )
    return problems


def growth_to_agree(counts: Int[np.ndarray, "chain draw"]) -> float:
    """How many times as long the chains must be to agree on the count, from how seldom they change it.

    If a chain forgets its count x times in its length, its mean keeps about 1 / (1 + x / 2) of the variance.
    """
    if min(counts.shape) < 2:
        return 1
    events = counts[..., None] == np.unique(counts)
    within = events.var(axis=1, ddof=1).mean(axis=0) + _UNSEEN_CHANGES * _ONE_CHANGE / len(counts)
    between = np.maximum(events.mean(axis=1).var(axis=0, ddof=1) - within / counts.shape[1], 0)
    needed = (between + within) / MOST_SPREAD**2 - 1
    return max(float((needed * between / within).max()) / FORECAST_ERROR, 1)


def _by_side(
    events: np.ndarray, chains: Int[np.ndarray, " draw"], sides: Int[np.ndarray, " draw"]
) -> tuple[Float[np.ndarray, "side event"], Float[np.ndarray, "side event"]]:
    """Each event's share of the draws, and the variance that it would have if they were independent."""
    members = (sides == np.arange(sides.max() + 1)[:, None]).astype(np.float32)
    steps, sizes = members[:, 1:] * (chains[1:] == chains[:-1]), members.sum(axis=1, keepdims=True)
    shares, n_steps = members @ events / sizes, steps.sum(axis=1, keepdims=True)
    changes = steps @ (events[1:] != events[:-1]) / np.maximum(n_steps, 1)
    return shares, np.where(n_steps > 0, changes / 2, shares * (1 - shares)) / sizes
