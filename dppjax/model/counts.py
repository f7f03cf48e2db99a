"""Prior laws of the number of components or clusters, for the models without a DPP."""

import numpy as np
from jaxtyping import Float
from scipy import special

from dppjax.model.priors import Gamma, Poisson, Uniform

MAX_CAPACITY = 256
"""The most components that a chain can hold."""


def log_components_prior(prior: Uniform | Poisson) -> Float[np.ndarray, " k"]:
    """log P(K = k) for k = 0..MAX_CAPACITY + 1."""
    k = np.arange(MAX_CAPACITY + 2)
    if isinstance(prior, Uniform):
        return np.where((prior.low <= k) & (k <= prior.high), -np.log(prior.high - prior.low + 1), -np.inf)
    log_poisson = k * np.log(prior.rate) - prior.rate - special.gammaln(k + 1)
    return np.where(k > 0, log_poisson - np.log(-np.expm1(-prior.rate)), -np.inf)


def mass_quantiles(mass: float | Gamma, size: int = 200) -> Float[np.ndarray, " node"]:
    """Equally likely values of a Dirichlet process's mass, for averaging over its prior."""
    if not isinstance(mass, Gamma):
        return np.array([mass])
    return np.maximum(special.gammaincinv(mass.shape, (np.arange(size) + 0.5) / size) / mass.rate, 1e-300)


def clusters_prior(mass: float | Gamma, n: int) -> Float[np.ndarray, " k"]:
    """P(k clusters among n rows), from the generating function (αz)_n / (α)_n on the unit circle."""
    size = 4 * MAX_CAPACITY
    alpha = mass_quantiles(mass)[:, None]
    z = np.exp(2j * np.pi * (np.arange(size) + 0.5) / size)  # the half step avoids the poles at z = -1
    log_rising = special.loggamma(alpha * z + n) - special.loggamma(alpha * z)
    values = np.exp(log_rising - special.gammaln(alpha + n) + special.gammaln(alpha)).mean(axis=0)
    probabilities = (np.fft.fft(values) * np.exp(-1j * np.pi * np.arange(size) / size)).real / size
    return np.where(probabilities > 1e-12, probabilities, 0)[: n + 1]
