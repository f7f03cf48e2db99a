"""The rival samplers. Each gives its traces, with axes (chain, draw), and their cost."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.job import Figures, Unavailable
from benchmarks.measure import cost

Traces = dict[str, np.ndarray]


def single_chain(y: np.ndarray, n_sweeps: int, seed: int = 0) -> tuple[Traces, Figures]:
    """The paper's sampler in C, on its Test 3."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise Unavailable("there is no C compiler; install one, or name it in CC")
    with TemporaryDirectory() as folder:
        program, data, out = (Path(folder, name) for name in ("single_chain", "data", "out"))
        source = Path(__file__).with_name("single_chain.c")
        flags = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run([compiler, *flags, source, "-o", program, "-lm"], check=True)
        y.astype(float).tofile(data)
        with cost() as spent:
            subprocess.run([program, data, out, str(n_sweeps), str(seed)], check=True)
        columns = np.fromfile(out).reshape(-1, 3).T
    return dict(zip(("k", "clusters", "log_likelihood"), map(_after_warmup, columns), strict=True)), spent


def outside(command: str) -> tuple[Traces, Figures]:
    """A program that writes K to the file `{out}`, as one byte a sweep."""
    with TemporaryDirectory() as folder:
        out = Path(folder, "k.bin")
        words = [word.replace("{out}", str(out)) for word in shlex.split(command)]
        with cost() as spent:
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        if not out.exists() or out.stat().st_size < 100:
            raise ValueError(f"The baseline `{command}` wrote fewer than 100 sweeps to {{out}}.")
        return {"k": _after_warmup(np.fromfile(out, np.uint8))}, spent


def dpmmlearn(y: np.ndarray, n_sweeps: int) -> tuple[Traces, Figures]:
    """Neal's Algorithm 2 for a Dirichlet process mixture, in NumPy, with Test 3's prior on the variances."""
    try:
        from dpmmlearn import DPMM
        from dpmmlearn.probability import NormInvGamma
    except ImportError:
        raise Unavailable("dpmmlearn is not installed; install the `bench` extra") from None
    clusters = []

    class Recorded(DPMM):
        def _update(self, X: np.ndarray) -> bool:  # the package keeps no trace of its own
            stop = super()._update(X)
            clusters.append(len(self.n_labels_))
            return stop

    # At the prior's mean variance of 1.5, locations spread as widely as a uniform on [0, 45].
    prior = NormInvGamma(m_0=22.5, V_0=45**2 / 12 / 1.5, a_0=3, b_0=3)
    with cost() as spent:
        Recorded(prior, alpha=1, max_iter=n_sweeps, use_best_iter=False, verbose=False).fit(y)
    return {"clusters": _after_warmup(np.array(clusters))}, spent


def _after_warmup(trace: np.ndarray) -> np.ndarray:
    return trace[None, len(trace) // 100 :]
