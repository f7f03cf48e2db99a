"""A rough count of the components that data need, so that a run starts with room for them.

It only ever sets the capacity, which is checked as the chains run. A wrong guess costs time alone.
"""

import numpy as np
from jaxtyping import Float

MOST_ROWS = 1000
N_ITERATIONS = 12


def rough_count(y: Float[np.ndarray, "n d"], least: int) -> int:
    """The last of least, 2·least, 4·least... that improves on the one before, by BIC after a short EM."""
    y = y[np.lexsort(y.T)]  # so that the order of the rows does not matter
    y = y[np.linspace(0, len(y) - 1, min(len(y), MOST_ROWS)).astype(int)].astype(float)
    (n, d), count, best = y.shape, least, None
    parameters = (d + 1) * (d + 2) // 2  # of a component
    while 2 * count * parameters * 3 <= n and count < 32:
        best = _log_likelihood(y, count) if best is None else best
        more = _log_likelihood(y, 2 * count)
        if not more - best > count * parameters * np.log(n) / 2:
            break
        count, best = 2 * count, more
    return count


def _log_likelihood(y: Float[np.ndarray, "n d"], count: int) -> float:
    generator, (n, d) = np.random.default_rng(0), y.shape
    nearest, labels = np.full(n, 1e300), np.zeros(n, int)
    for label in range(count):  # greedy k-means++ seeding
        seeds = y[generator.choice(n, 4, p=(nearest + 1e-12) / (nearest + 1e-12).sum())]
        squares = min(((y - seeds[:, None]) ** 2).sum(-1), key=lambda new: np.minimum(new, nearest).sum())
        labels[squares < nearest], nearest = label, np.minimum(squares, nearest)
    shares, floor = 1.0 * (labels == np.arange(count)[:, None]), np.eye(d) * (nearest.mean() / d + 1e-4)
    for _ in range(N_ITERATIONS):
        sizes = shares.sum(1) + 1e-9
        residuals = y - (shares @ y / sizes[:, None])[:, None]
        # One more row's worth of the typical spread keeps a component off tied values.
        covariances = ((shares[..., None] * residuals).mT @ residuals + floor) / (sizes + 1)[:, None, None]
        distances = np.einsum("knd,knd->kn", residuals @ np.linalg.inv(covariances), residuals)
        terms = (np.log(sizes / n) - np.linalg.slogdet(covariances)[1] / 2)[:, None] - distances / 2
        shares = np.exp(np.maximum(terms - terms.max(0), -50))
        log_densities = terms.max(0) + np.log(shares.sum(0))
        shares /= shares.sum(0)
    return float(log_densities.sum())
