"""Exact draws from a `Model`'s prior and likelihood, in the user's units.

This is written from the model's definition with NumPy and SciPy, and calls nothing of the sampler's. Models
must state every prior, and have `standardize=False` if they have covariates.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import dppjax as dj

PEAK = 0.5  # of the spectral density


class Mixtures(NamedTuple):
    """A stack of mixtures. Unused slots hold finite values."""

    active: np.ndarray  # (draw, slot)
    location: np.ndarray  # (draw, slot, d)
    covariance: np.ndarray  # (draw, slot, d, d)
    slopes: np.ndarray  # (draw, slot, p, d)
    logits: np.ndarray  # (draw, slot, q): log weights, or their coefficients on the `_terms`
    rho_excess: np.ndarray
    nu_index: np.ndarray
    variance_scale: np.ndarray  # (draw, d)
    variance_shape: np.ndarray
    common: np.ndarray  # (draw, d, d)
    slope_scale: np.ndarray
    mass: np.ndarray
    df: np.ndarray  # infinite for normal components

    def take(self, index):
        return Mixtures(*(field[index] for field in self))

    def log_weights(self, x):
        """With the axes (draw, row, slot)."""
        design = _terms(x)[:, : self.logits.shape[-1]]
        scores = np.where(self.active[:, None], design @ self.logits.mT, -np.inf)
        return special.log_softmax(scores, axis=-1)

    def means(self, x):
        """With the axes (draw, row, slot, d)."""
        return self.location[:, None] + np.einsum("np,bkpd->bnkd", x[:, : self.slopes.shape[2]], self.slopes)

    def log_terms(self, y, x):
        """log w_k(x) N_k(y | x), with the axes (draw, row, slot). y is (row, d) or (draw, row, d)."""
        residuals = y[..., None, :] - self.means(x)
        squares = np.einsum("bnkd,bkde,bnke->bnk", residuals, np.linalg.inv(self.covariance), residuals)
        log_det = np.linalg.slogdet(2 * np.pi * self.covariance)[1]
        if np.isinf(self.df).all():
            return self.log_weights(x) - (squares + log_det[:, None]) / 2
        half, size = self.df[:, None, None] / 2, y.shape[-1] / 2
        constant = special.gammaln(half + size) - special.gammaln(half) - size * np.log(half)
        return (
            self.log_weights(x)
            + constant
            - log_det[:, None] / 2
            - (half + size) * np.log1p(squares / (2 * half))
        )

    def log_density(self, y, x):
        return special.logsumexp(self.log_terms(y, x), axis=-1)


def _terms(x):
    """(1, x), then the curved terms of local weights, for a number and a 0 or 1, given as ranks."""
    return np.column_stack([np.ones(len(x)), x, x[:, :1] * x])


def draw_joint(rng, model, x, d, capacity, size):
    """`size` mixtures, and one data set of shape (row, d) from each."""
    mixtures = draw_mixtures(rng, model, x, d, capacity, 2 * size)
    log_weights = mixtures.log_weights(x)
    labels = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)
    draw, row = np.indices(labels.shape)
    covariance = mixtures.covariance[draw, labels]
    errors = np.linalg.cholesky(covariance) @ rng.normal(size=(*labels.shape, d, 1))
    if model.family:
        errors /= np.sqrt(rng.chisquare(mixtures.df[:, None], labels.shape) / mixtures.df[:, None])[
            ..., None, None
        ]
    y = mixtures.means(x)[draw, row, labels] + errors[..., 0]
    # Averaging a row's log density over its rounding error multiplies the density by a factor below 1.
    precisions = np.diagonal(np.linalg.inv(covariance), axis1=-2, axis2=-1)
    log_factor = -(precisions * np.square(model.resolution or 0) / 24).sum((1, 2))
    kept = np.flatnonzero(np.log(rng.random(len(y))) < log_factor)[:size]
    assert len(kept) == size
    return mixtures.take(kept), y[kept]


def draw_mixtures(rng, model, x, d, capacity, size):
    """From the prior given K ≤ `capacity`, so a few less than `size` of them. Slots are filled in order."""
    excess, nu_index, mass = np.ones(size), np.zeros(size, int), np.ones(size)
    prior = model.locations
    if isinstance(prior, dj.PowerExponential):
        options = np.atleast_1d(prior.nu)
        nu_index = rng.integers(len(options), size=size)
        nu, rho = options[nu_index], prior.rho
        if isinstance(rho, dj.ShiftedGamma):
            excess = rng.gamma(rho.shape, 1 / rho.rate, size)
            rho = least_rho(nu, rho.epsilon) + excess
        k, points = _dpp(rng, rho * np.ones(size), nu, d, capacity)
        low, high = np.atleast_2d(model.window).T
        location = low + (high - low) * points
    else:
        k = _count(rng, prior.n_components, capacity, size)
        location = rng.normal(prior.mean, prior.sd, (size, capacity, d))
    active = np.arange(capacity) < k[:, None]
    if isinstance(model.weights, dj.DirichletProcess):
        mass = rng.gamma(model.weights.mass.shape, 1 / model.weights.mass.rate, size)
    g = getattr(model.weights, "g", 1)
    g = g.scale / rng.gamma(g.shape, size=size) if isinstance(g, dj.InverseGamma) else np.full(size, g)
    logits = _logits(rng, model.weights, x, k, mass, g, capacity)
    if getattr(model.variance, "shared", False):
        variance_scale, variance_shape, common, covariance = _shared_covariances(
            rng, model, d, capacity, size
        )
    else:
        variance_scale, covariance = _covariances(rng, model, d, capacity, size)
        variance_shape, common = np.ones(size), np.tile(np.eye(d), (size, 1, 1))
    slope_scale, slopes = _slopes(rng, model.slopes, x, covariance)
    fields = (
        active,
        location,
        covariance,
        slopes,
        logits,
        excess,
        nu_index,
        variance_scale,
        variance_shape,
        common,
        slope_scale,
        mass,
        _df(rng, model.family, size),
    )
    return Mixtures(*fields).take(k <= capacity)


def _df(rng, family, size):
    df = family.df if family else np.inf
    return 2 + rng.gamma(df.shape, 1 / df.rate, size) if isinstance(df, dj.Gamma) else np.full(size, df)


def least_rho(nu, epsilon=0.05):
    return 4 * PEAK * special.gamma(1 / nu + 1) / np.log(PEAK / epsilon) ** (1 / nu)


def _dpp(rng, rho, nu, d, capacity):
    """Keep each frequency with probability φ. The points then have a density ∝ |det exp(2πi k·t)|²."""
    extent = 50 if d == 1 else 7  # beyond 7, the φ of the two-dimensional tests is negligible
    grid = np.array(list(itertools.product(range(-extent, extent + 1), repeat=d)))
    scale = np.sqrt(np.pi) * (PEAK * special.gamma(d / nu + 1) / (rho * special.gamma(d / 2 + 1))) ** (1 / d)
    radii, shell = np.unique(np.linalg.norm(grid, axis=1), return_inverse=True)
    phi = (PEAK * np.exp(-((scale[:, None] * radii) ** nu[:, None])))[:, shell]
    kept = np.zeros(phi.shape, bool)
    while (empty := ~kept.any(1)).any():
        kept[empty] = rng.random(phi[empty].shape) < phi[empty]
    counts, points = kept.sum(1), rng.random((len(rho), capacity, d))
    for k in range(2, capacity + 1):
        waiting = np.flatnonzero(counts == k)
        frequencies = grid[np.nonzero(kept[waiting])[1]].reshape(-1, k, d)
        while len(waiting):
            points[waiting, :k] = proposal = rng.random((len(waiting), k, d))
            volume = np.abs(np.linalg.det(np.exp(2j * np.pi * proposal @ frequencies.mT))) ** 2
            rejected = rng.random(len(waiting)) * k**k > volume  # Hadamard's bound
            waiting, frequencies = waiting[rejected], frequencies[rejected]
    return counts, points


def _count(rng, prior, capacity, size):
    if prior is None:
        return np.full(size, capacity)
    if isinstance(prior, dj.Uniform):
        return rng.integers(prior.low, prior.high + 1, size)
    return stats.poisson.ppf(rng.uniform(np.exp(-prior.rate), 1, size), prior.rate).astype(int)


def _logits(rng, prior, x, k, mass, g, capacity):
    size = len(k)
    if isinstance(prior, dj.Dirichlet):
        return np.log(rng.gamma(prior.concentration, size=(size, capacity, 1)))
    if isinstance(prior, dj.DirichletProcess):
        log_kept = -rng.exponential(size=(size, capacity)) / mass[:, None]
        log_broken = np.where(np.arange(capacity) < capacity - 1, np.log(-np.expm1(log_kept)), 0)
        return (np.cumsum(log_kept, 1) - log_kept + log_broken)[..., None]
    design = np.column_stack([np.ones(len(x)), x])
    covariance = np.linalg.inv(design.T @ design)
    if prior.local:
        linear, n_curved = np.pad(covariance, (0, x.shape[1])), x.shape[1]
        curved = np.linalg.inv(_terms(x).T @ _terms(x)) - linear
        covariance = linear + 0.05 * design.shape[1] / n_curved * curved
    mean = prior.mean * np.ones(len(covariance))
    standard = rng.multivariate_normal(0 * mean, covariance, (size, capacity))
    beta = mean + np.sqrt(g)[:, None, None] * standard
    return np.where((np.arange(capacity) == rng.integers(k)[:, None])[..., None], 0, beta)


def _covariances(rng, model, d, capacity, size):
    prior = model.variance
    if isinstance(prior, dj.InverseWishart):
        covariance = stats.invwishart.rvs(prior.df, prior.scale, (size, capacity), rng)
        return np.ones((size, d)), covariance
    if isinstance(prior.scale, dj.Gamma):
        scale = rng.gamma(prior.scale.shape, size=(size, d)) / np.array(prior.scale.rate)
    else:
        scale = np.ones((size, d)) * prior.scale
    if d == 1 or model.covariance == "diagonal":
        variances = scale[:, None] / rng.gamma(prior.shape, size=(size, capacity, d))
        return scale, variances[..., None] * np.eye(d)
    standard = stats.invwishart.rvs(2 * prior.shape + d - 1, np.eye(d), (size, capacity), rng)
    return scale, standard * 2 * np.sqrt(scale[:, None, :, None] * scale[:, None, None, :])


def _shared_covariances(rng, model, d, capacity, size):
    prior, full = model.variance, model.covariance == "full"
    shape = prior.shape * 64 ** rng.random(size)
    df, common_df = (2 * value + full * (d - 1) for value in (shape, prior.scale.shape))
    mean = np.ones(d) * prior.scale.shape / np.array(prior.scale.rate) / prior.shape
    if full:
        common = stats.wishart.rvs(common_df, np.diag(mean / common_df), size, rng)
        # Bartlett's factor of a standard Wishart, since SciPy's takes one df at a time.
        squares = rng.chisquare(df[:, None, None] - np.arange(d), (size, capacity, d))
        factor = np.tril(rng.normal(size=(size, capacity, d, d)), -1) + np.sqrt(squares)[..., None] * np.eye(
            d
        )
    else:
        common = (mean * rng.chisquare(common_df, (size, d)) / common_df)[..., None] * np.eye(d)
        factor = np.sqrt(rng.chisquare(df[:, None, None], (size, capacity, d)))[..., None] * np.eye(d)
    root = np.linalg.cholesky(df[:, None, None] * common)[:, None]
    covariance = root @ np.linalg.inv(factor @ factor.mT) @ root.mT
    return df[:, None] * np.diagonal(common, axis1=1, axis2=2) / 2, shape, common, covariance


def _slopes(rng, prior, x, covariance):
    size, capacity, d, _ = covariance.shape
    scale = np.ones(size)
    if not isinstance(prior, dj.Slopes):
        return scale, np.zeros((size, capacity, 0, d))
    if isinstance(prior.covariance, dj.InverseGamma):
        scale = prior.covariance.scale / rng.gamma(prior.covariance.shape, size=size)
        root = np.diag(1 / x.std(0))
    else:
        root = np.linalg.cholesky(prior.covariance)
    standard = root @ rng.normal(size=(size, capacity, len(root), d)) @ np.linalg.cholesky(covariance).mT
    return scale, np.reshape(prior.mean, (-1, 1)) + np.sqrt(scale)[:, None, None, None] * standard
