"""The two readings of each of the paper's scores, with Monte Carlo errors from the spread between chains."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

import dppjax
from examples.jackknife import jackknife_error
from examples.paper.report import Estimate

# The LPML given labels falls as draws are added, so it is taken from about as many as the paper kept.
PAPER_DRAWS = 5000


class RowMeans(NamedTuple):
    """Averages over one chain's draws, for each row."""

    own_mean: Float[np.ndarray, "*chain row"]
    mixture_mean: Float[np.ndarray, "*chain row"]
    inverse_density: Float[np.ndarray, "*chain row"]
    inverse_own_density: Float[np.ndarray, "*chain row"]


class Scores(NamedTuple):
    own_squares: Estimate
    predictive_squares: Estimate
    lpml: Estimate
    lpml_given_labels: Estimate


def score(fit: dppjax.Fit, seed: int) -> Scores:
    """`Fit` has the first three values. It has no errors for them, nor the biased LPML given labels."""
    generator = np.random.default_rng(seed)
    chains = [row_means(fit, chain, generator) for chain in range(fit.n_chains)]
    means = RowMeans(*np.stack(chains, axis=1))

    def squares(fitted: np.ndarray) -> float:
        return float(((fit.data.y - fitted) ** 2).sum())

    def harmonic(inverse: np.ndarray) -> float:
        return float(-np.log(inverse).sum())

    with warnings.catch_warnings():  # the comparison's table counts the unreliable rows
        warnings.simplefilter("ignore", dppjax.DppjaxWarning)
        lpml = float(fit.lpml())
    own = means.inverse_own_density
    return Scores(
        Estimate(fit.squared_error("component"), jackknife_error(squares, means.own_mean), 1),
        Estimate(fit.squared_error("predictive"), jackknife_error(squares, means.mixture_mean), 1),
        Estimate(lpml, jackknife_error(harmonic, means.inverse_density), 1),
        Estimate(harmonic(own.mean(axis=0)), jackknife_error(harmonic, own), 1),
    )


def row_means(fit: dppjax.Fit, chain: int, generator: np.random.Generator) -> RowMeans:
    parts, y, x = fit.components, fit.data.y, fit.data.x
    kept = min(fit.n_draws, max(PAPER_DRAWS // fit.n_chains, 1))
    draws = np.linspace(0, fit.n_draws - 1, kept).round().astype(int)
    active = parts.active[chain, draws]
    # Moving the slots in use to the front lets the rest be left out.
    slots = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    index = (chain, draws[:, None], slots)
    active = parts.active[index][..., None]

    def at_rows(at_centre: np.ndarray, slopes: np.ndarray | None) -> Float[np.ndarray, "draw slot row"]:
        change = 0 if slopes is None else slopes[index] @ (x - parts.centre).T
        return at_centre[..., None] + change

    if parts.weight_slopes is None:
        with np.errstate(divide="ignore"):
            logits = np.log(parts.weights[index])[..., None]
    elif fit.model.weights.local:
        with np.errstate(divide="ignore"):
            logits = np.log(parts.weights_at(x)[index])
    else:
        logits = parts.weight_intercepts[index][..., None] + parts.weight_slopes[index] @ x.T
    logits = np.where(active, logits, -np.inf).astype(float)
    log_weights = logits - logsumexp(logits, axis=1, keepdims=True)
    means = np.where(active, at_rows(parts.locations[index], parts.slopes), 0)
    variances = np.where(active, parts.variances[index][..., None], 1)

    log_normal = -0.5 * (np.log(2 * np.pi * variances) + (y - means) ** 2 / variances)
    log_joint = log_weights + log_normal
    log_density = logsumexp(log_joint, axis=1, keepdims=True)
    memberships = np.exp(log_joint - log_density)
    cumulative = memberships.cumsum(axis=1)
    labels = (cumulative < generator.random(log_density.shape) * cumulative[:, -1:]).sum(1, keepdims=True)
    return RowMeans(
        own_mean=(memberships * means).sum(axis=1).mean(axis=0),
        mixture_mean=np.broadcast_to((np.exp(log_weights) * means).sum(axis=1).mean(axis=0), y.shape),
        inverse_density=np.exp(-log_density[:, 0]).mean(axis=0),
        inverse_own_density=np.exp(-np.take_along_axis(log_normal, labels, axis=1)[:, 0]).mean(axis=0),
    )
