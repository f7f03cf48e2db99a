"""A short galaxy fit, for `check-install` to run against an installed copy of dppjax."""

import sys
import warnings
from pathlib import Path

import jax

import dppjax

home = Path(dppjax.__file__).resolve().parent
assert home.is_relative_to(Path(sys.prefix).resolve()), f"dppjax came from {home}, not from the installation"
assert (home / "py.typed").exists()

warnings.simplefilter("ignore", dppjax.ConvergenceWarning)
fit = dppjax.run_chains(
    jax.random.key(0), dppjax.load_galaxy(), n_chains=8, n_warmup=200, n_draws=200, progress=False
)
assert 3 <= fit.n_clusters.mean() <= 8, fit.n_clusters.mean()
fit.save("fit.nc")
print(dppjax.load("fit.nc"))
