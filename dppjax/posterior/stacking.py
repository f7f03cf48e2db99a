"""The weights of a mixture of fits that best predict rows left out (Yao et al. 2018)."""

import numpy as np
from jaxtyping import Float, Int

# The coefficients of a log barrier that keeps the weights positive, in rows. The last leaves the score within
# that much, for each fit, of its maximum. Fits that predict alike then share their weight equally.
_BARRIERS = 10.0 ** -np.arange(7)
_MOST_STEPS = 50  # for one barrier; Newton's method takes about ten
_MOST_HALVINGS = 40  # of a step, after which rounding hides its gain
_MOST_SHRINKAGE = 0.99  # of a weight in one step, so that it stays positive
_NEGLIGIBLE_ROWS = 0.01  # a fit that some row cannot do without has the weight of a whole row


def stacking_weights(
    log_densities: Float[np.ndarray, "row fit"], counts: Int[np.ndarray, " row"]
) -> Float[np.ndarray, " fit"]:
    """The w on the simplex that maximises Σ_i count_i · log Σ_m w_m exp(log_densities[i, m])."""
    log_densities, counts = log_densities[counts > 0], counts[counts > 0]
    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    weights = np.full(densities.shape[1], 1 / densities.shape[1])
    for barrier in _BARRIERS:
        weights = _maximise(densities, counts, weights, barrier)
    weights[weights * counts.sum() < _NEGLIGIBLE_ROWS * weights.max()] = 0
    return weights / weights.sum()


def _maximise(
    densities: Float[np.ndarray, "row fit"],
    counts: Int[np.ndarray, " row"],
    weights: Float[np.ndarray, " fit"],
    barrier: float,
) -> Float[np.ndarray, " fit"]:
    """The score, plus barrier · Σ log w, less total · Σ w. That is concave, and at its peak Σ w = 1."""
    total = counts.sum() + barrier * len(weights)
    for _ in range(_MOST_STEPS):
        # Derivatives are in each weight's relative change, where they stay bounded as it nears 0.
        shares = densities * weights / (densities @ weights)[:, None]
        gradient = counts @ shares + barrier - total * weights
        step = np.linalg.solve((counts * shares.T) @ shares + barrier * np.eye(len(weights)), gradient)
        if gradient @ step < barrier**2:
            break
        step /= max(1, -step.min() / _MOST_SHRINKAGE)
        for _ in range(_MOST_HALVINGS):
            gain = counts @ np.log1p(shares @ step) + barrier * np.log1p(step).sum() - total * weights @ step
            if gain > gradient @ step / 4:
                break
            step /= 2
        weights = weights * (1 + step)
    return weights
