"""One fit of a table, as a program of its own: python panel_fit.py WORK TABLE.npy OUT.npz [SETTINGS].

It uses public names alone, so that it runs against any release.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np


def default(
    y: np.ndarray, key: int = 0, n: int | None = None, n_categorical: int = 0, n_covariates: int = 0
) -> dict[str, Any]:
    """A release without groups is scored by its coarser partition. The time of scoring does not count.

    Any categorical columns come first in `y`, which may then have blanks. Any covariates come last.
    """
    import jax

    import dppjax

    y, x = np.split(y, [y.shape[1] - n_covariates], axis=1) if n_covariates else (y, None)
    kinds = {"categorical": list(range(n_categorical)), "missing": "marginalize"} if n_categorical else {}
    fit = dppjax.run_chains(jax.random.key(key), dppjax.Data(y, x, **kinds), progress=False)
    print(fit.summary())
    started, groups = time.perf_counter(), fit.groups() if hasattr(fit, "groups") else None
    told = {"told": fit.groups(n=min(n, fit.n_clusters.max())).labels} if n else {}
    return told | {
        "labels": groups.labels if groups else fit.partition("vi"),
        "converged": getattr(groups, "converged", fit.diagnostics().converged),
        "scoring": time.perf_counter() - started,
    }


def mixing(y: np.ndarray, rate: list[float], resolution: list[float], **lengths: int) -> dict[str, Any]:
    """Under stated priors and lengths, once compiled."""
    import jax

    import dppjax

    variance = dppjax.InverseGamma(2, dppjax.Gamma(0.5, rate))
    options = {"model": dppjax.Model(variance=variance, resolution=resolution), "progress": False} | lengths
    started = time.process_time()
    dppjax.run_chains(jax.random.key(0), y, **options | {"n_warmup": 1, "n_draws": 1, "thin": 1})
    compiled = time.process_time()
    fit = dppjax.run_chains(jax.random.key(0), y, **options)
    spent = time.process_time() - compiled
    return {"clusters": fit.n_clusters, "cpu_seconds": spent, "compile_cpu_seconds": compiled - started}


def sklearn(y: np.ndarray) -> dict[str, Any]:
    from sklearn.mixture import BayesianGaussianMixture

    mixture = BayesianGaussianMixture(n_components=20, max_iter=1000, random_state=0)
    return {"labels": mixture.fit_predict((y - y.mean(0)) / y.std(0))}


if __name__ == "__main__":
    work, table, out, *settings = sys.argv[1:]
    warnings.simplefilter("ignore")
    function: Any = {"default": default, "mixing": mixing, "sklearn": sklearn}[work]
    np.savez(out, **function(np.load(table), **json.loads(*settings or ["{}"])))
