"""Posteriors of K that were computed without dppjax's sampler. tests/test_gpu_command.py checks each."""

from typing import Any, NamedTuple

import numpy as np

import dppjax
from benchmarks.galaxy import REFERENCE_P_K, paper_model
from benchmarks.job import Figures
from dppjax.diagnostics.traces import error_of_mean

MOST_ERRORS = 4  # by which a probability may differ
LARGEST_ERROR = 0.015  # of the run's own probabilities. A run that mixes worse could hide a fault.


class Posterior(NamedTuple):
    data: Any
    model: "dppjax.Model"
    p_k: tuple[float, ...]  # from K = 1
    error: float  # the largest standard error of those
    capacity: int | None = None

    def check(self, k: np.ndarray) -> Figures:
        """For draws with the axes (chain, draw)."""
        expected = np.pad(self.p_k, (0, max(int(k.max()) - len(self.p_k), 0)))
        indicators = [k == count for count in range(1, 1 + len(expected))]
        gaps = np.abs(np.mean(indicators, (1, 2)) - expected)
        errors = np.array([error_of_mean(own) for own in indicators])
        is_exact = (
            gaps <= MOST_ERRORS * np.hypot(errors, self.error)
        ).all() and errors.max() <= LARGEST_ERROR
        found = (
            f"P(K) off by {gaps.max():.4f}, with a standard error of {np.hypot(errors.max(), self.error):.4f}"
        )
        check = f"{'matches' if is_exact else 'DOES NOT MATCH'}: {found}"
        return {"is_exact": bool(is_exact), "p_k_gap": gaps.max(), "p_k_error": errors.max(), "check": check}


def galaxy() -> Posterior:
    return Posterior(dppjax.load_galaxy(), paper_model(), REFERENCE_P_K[1:], 0.0014)


def columns() -> Posterior:
    """From 2.5 million draws of the prior, cut off at the capacity and weighted by their likelihood."""
    model = dppjax.Model(
        locations=dppjax.PowerExponential(2),
        window=[(-3, 3), (-2.5, 3)],
        variance=dppjax.InverseGamma(1, dppjax.Gamma(5, [4, 5]), shared=True),
        weights=dppjax.Dirichlet(1.5),
    )
    y = np.array([[-1.6, -1.1], [-1.1, -1.5], [1.3, 1.2]])
    return Posterior(y, model, (0.1152, 0.407, 0.3052, 0.1279, 0.0367, 0.0069, 0.0009, 0.0001), 0.0013, 8)


def covariates() -> Posterior:
    """In the weights and the means. By weighted draws of the prior too."""
    model = dppjax.Model(
        locations=dppjax.PowerExponential(dppjax.ShiftedGamma(1, 1), nu=2),
        window=(-4, 4),
        variance=dppjax.InverseGamma(3, 1.5),
        weights=dppjax.Softmax(12, intercept=False),
        slopes=dppjax.Slopes(0.5),
        standardize=False,
    )
    x = np.array([[-1.2, 1], [-0.7, 0], [0.1, 1], [-0.2, 0], [0.9, 0], [1.4, 1]])
    p_k = 0.2981, 0.2893, 0.2225, 0.107, 0.0467, 0.0204, 0.0086, 0.0044, 0.0018, 0.0007, 0.0003, 0.0001
    return Posterior(dppjax.Data([-2.1, -1.8, 0.1, 0.4, 2.2, 2.6], x), model, p_k, 0.0049, 12)
