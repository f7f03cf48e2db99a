"""Runs made without a sampler, and slow, plain formulas for what they imply."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import signal, special, stats

import dppjax
from dppjax.data import View
from dppjax.engine.run import Draws, Run, Settings
from dppjax.model.defaults import resolve

KINDS = ("plain", "softmax", "slopes", "both", "bivariate", "process")


def make_run(kind="plain", *, n=24, n_chains=3, n_draws=20, gap=3.0, seed=0, data=None):
    """Draws scattered round three components, `gap` apart, with from two to five in use."""
    rng = np.random.default_rng(seed)
    d = 2 if kind == "bivariate" else 1
    p = 2 if kind in ("softmax", "slopes", "both", "bivariate") else 0
    p_weights = p if kind != "slopes" else 0
    p_means = p if kind in ("slopes", "both") else 0
    if data is None:
        y = 10 + gap * (np.arange(n) % 3)[:, None] + rng.normal(size=(n, d))
        x = dict(zip(["age", "dose"], 5 + rng.normal(size=(p, n)), strict=False))
        data = dppjax.Data(dict(zip(["height", "mass"], y.T, strict=False)), x)

    n_slots = 12 if kind == "process" else 6
    shape = (n_chains, n_draws, n_slots)
    count = rng.choice([2, 3, 4, 5], shape[:2], p=[0.1, 0.5, 0.3, 0.1]).astype(np.int32)
    active = np.arange(n_slots) < count[..., None]
    log_weights = np.log(rng.gamma([9, 9, 9] + [1] * (n_slots - 3), size=shape))
    roots = np.eye(d) + 0.15 * rng.normal(size=(*shape, d, d))
    values = {
        "weight_slopes": 0.5 * rng.normal(size=(*shape, p_weights)),
        "locations": 10 + gap * (np.arange(n_slots) % 3)[:, None] + 0.4 * rng.normal(size=(*shape, d)),
        "slopes": 0.3 + 0.1 * rng.normal(size=(*shape, p_means, d)),
        "covariances": roots @ roots.swapaxes(-1, -2),
    }
    if kind == "process":
        log_weights -= np.where(active, 0, 5 * np.arange(n_slots))
        hyperparameters = {"mass": rng.gamma(2, size=shape[:2])}
        model = dppjax.Model(
            locations=dppjax.IndependentNormal(13, 6), weights=dppjax.DirichletProcess(), slopes=None
        )
    else:
        log_weights[~active] = -np.inf
        for array in values.values():
            array[~active] = -777  # an unused slot may hold anything finite
        hyperparameters = {"rho": 2 + rng.gamma(2, size=shape[:2]), "nu": np.full(shape[:2], 2.0)}
        model = dppjax.Model(
            locations=dppjax.PowerExponential(),
            window=(0, 30),
            weights=dppjax.Softmax(g=10) if p_weights else dppjax.Dirichlet(),
            slopes=dppjax.Slopes(0.5) if p_means else None,
        )
    hyperparameters["variance_scale"] = rng.gamma(3, size=(*shape[:2], d))
    if levels := data.categories.values():
        values["category_shares"] = np.concatenate(
            [rng.dirichlet(np.ones(len(own)), shape) for own in levels], -1
        )
    draws = Draws(
        n_components=count,
        n_clusters=np.minimum(count, 4),
        log_likelihood=rng.normal(-50, 2, shape[:2]),
        log_weights=log_weights - special.logsumexp(log_weights, axis=-1, keepdims=True),
        hyperparameters=hyperparameters,
        weight_slopes=values.pop("weight_slopes"),
        parameters=values,
    )
    return Run(
        view=View.of(data),
        model=replace(
            model,
            variance=dppjax.InverseGamma(3, 3),
            resolution=0.0,
            categories=dppjax.Dirichlet() if data.categories else None,
        ),
        settings=Settings(n_chains, 100, n_draws, 1, "float32", n_slots, False),
        centre=data.x.mean(axis=0),
        chain_keys=rng.integers(2**32, size=(n_chains, 2), dtype=np.uint32),
        sweeps_done=100 + n_draws,
        draws=draws.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a),
        acceptance={"split": np.tile([5.0, 20.0], (n_chains, 1)), "birth": np.zeros((n_chains, 2))},
        capacity_reached=False,
        state={"mask": active[:, -1], "step": rng.random(n_chains)},
    )


@cache
def small_run(kind):
    return make_run(kind)


def with_draws(run, **arrays):
    """Arrays that are no field of the draws are parameters of the families."""
    own = {name: arrays.pop(name) for name in list(arrays) if not hasattr(run.draws, name)}
    return replace(run, draws=replace(run.draws, **arrays, parameters=run.draws.parameters | own))


def fit_of(components, y=None, **options):
    """Draws close to these (rows, mean, covariance), and rows from them unless `y` is given."""
    rng, shape = np.random.default_rng(0), (4, 10, len(components))
    sizes, means, covariances = zip(*components, strict=True)
    means = np.reshape(means, (len(sizes), -1))
    covariances = np.reshape(covariances, (*means.shape, -1))
    if y is None:
        y = np.vstack([rng.multivariate_normal(*own) for own in zip(means, covariances, sizes, strict=True)])
    run = make_run(n_chains=4, n_draws=10, data=dppjax.Data(y, **options))
    run = with_draws(
        replace(run, model=resolve(dppjax.Model(resolution=0), run.view)),
        n_components=np.full(shape[:2], len(sizes)),
        n_clusters=np.full(shape[:2], len(sizes)),
        log_weights=np.log(rng.dirichlet(sizes, shape[:2])),
        locations=means
        + rng.normal(size=(*shape, 1)) / np.sqrt(sizes)[:, None] * covariances[:, 0, :1] ** 0.5,
        covariances=np.broadcast_to(covariances, (*shape[:2], *covariances.shape)),
        weight_slopes=np.zeros((*shape, 0)),
        slopes=np.zeros((*shape, 0, means.shape[1])),
    )
    return dppjax.Fit(run)


def in_warmup(run):
    return replace(run, sweeps_done=40, draws=run.draws.map(lambda a: a[:, :0]))


def relabelled(run, seed=1):
    """The same posterior, with the slots in use shuffled in each draw."""
    draws = run.draws
    order = np.argsort(np.random.default_rng(seed).random(draws.active.shape) + ~draws.active, axis=-1)
    chain, draw, _ = np.indices(order.shape, sparse=True)
    arrays = {"log_weights": draws.log_weights, "weight_slopes": draws.weight_slopes} | draws.parameters
    return with_draws(run, **{name: own[chain, draw, order] for name, own in arrays.items()})


def parameters(run, x):
    """Weights (draw, row, slot), means (draw, row, slot, d) and covariances (draw, slot, d, d) at rows x."""
    draws = run.draws.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]).astype(float))
    u = x - run.centre
    logits = np.einsum("skp,rp->srk", draws.weight_slopes, u[:, : draws.weight_slopes.shape[2]])
    shifts = np.einsum(
        "skpd,rp->srkd", draws.parameters["slopes"], u[:, : draws.parameters["slopes"].shape[2]]
    )
    covariances = np.where(draws.active[..., None, None], draws.parameters["covariances"], np.eye(run.view.d))
    weights = special.softmax(draws.log_weights[:, None] + logits, axis=-1)
    return weights, draws.parameters["locations"][:, None] + shifts, covariances


def joint(run, y, x):
    """w_k(x) N(y | mean_k(x), Σ_k), with axes (draw, row, slot). One row of x holds for every y."""
    weights, means, covariances = parameters(run, x)
    residuals = np.reshape(y, (-1, 1, run.view.d)) - means
    if run.view.d == 1:
        return weights * stats.norm.pdf(residuals[..., 0], scale=np.sqrt(covariances[:, None, :, 0, 0]))
    densities = np.empty(residuals.shape[:3])
    for draw, slot in np.ndindex(covariances.shape[:2]):
        densities[draw, :, slot] = stats.multivariate_normal.pdf(
            residuals[draw, :, slot], cov=covariances[draw, slot]
        )
    return weights * densities


def memberships(run):
    terms = joint(run, run.view.response, run.view.x)
    return terms / terms.sum(axis=-1, keepdims=True)


def autoregression(rng, n_chains, n_draws, correlation):
    """Stationary AR(1) chains with standard normal margins."""
    noise = rng.normal(size=(n_chains, n_draws))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def filled_in(model, data):
    return resolve(model, View.of(data))


def with_data(run, data):
    return replace(run, view=View.of(data))
