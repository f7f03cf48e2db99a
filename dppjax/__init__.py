"""Bayesian clustering and density estimation with repulsive mixtures, on JAX.

The names in `__all__` are the public interface; the submodules are private. Names load on first use, so
that importing the package, and `dppjax --help`, do not wait for JAX.
"""

import time
from importlib import import_module
from typing import Any

from dppjax.machine import collector_paused

__version__ = "0.1.0"
_IMPORTED_AT = time.time()  # source that is newer may not be what this process runs

_EXPORTS = {
    "api": ["run_chains", "run_replicates", "run_each_k", "sampler", "load", "compare"],
    "data": ["Data", "read_table", "load_galaxy"],
    "dpp": ["PowerExponential", "WhittleMatern", "GeneralizedCauchy", "SpectralDensity", "ShiftedGamma"],
    "errors": ["InputError", "DppjaxWarning", "CapacityWarning", "ConvergenceWarning", "DataWarning"],
    "model.priors": [
        "Gamma",
        "InverseGamma",
        "InverseWishart",
        "StudentT",
        "NegativeBinomial",
        "VonMises",
        "Curves",
        "Dirichlet",
        "DirichletProcess",
        "Softmax",
        "Slopes",
        "IndependentNormal",
        "Uniform",
        "Poisson",
    ],
    "model.model": ["Model"],
    "estimator": ["RepulsiveMixture"],
    "fit": ["Fit", "Interrupted"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dppjax' has no attribute {name!r}")
    with collector_paused():
        globals()[name] = getattr(import_module(f"dppjax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
