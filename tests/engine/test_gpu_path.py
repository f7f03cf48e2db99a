"""What a GPU would run, run on the CPU: the same draws, the right posterior, and no needless transfer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dppjax
from dppjax.engine import chunk, programs
from dppjax.engine.devices import Layout
from dppjax.numerics import platform
from dppjax.numerics.code_paths import tracing_for
from tests.compiling import on_the_cpu
from tests.exactness.fitting import run
from tests.exactness.test_references import TINY, assert_posterior, data_of, model_of

slow = pytest.mark.slow
GENERATOR = np.random.default_rng(0)
Y = GENERATOR.normal(size=(24, 3)) + 4 * (np.arange(24) % 2)[:, None]
CELLS = np.column_stack([np.where(np.eye(24, 2) > 0, np.nan, Y[:, :2]), np.arange(24) % 3])
DATASETS = {
    "plain": Y[:, 0],
    "several": Y,
    "covariates": dppjax.Data(Y[:, 0], Y[:, 1:]),
    "real table": dppjax.Data(CELLS, missing="marginalize", categorical=2, counts=1 + np.arange(24) % 3),
}
SHORT = {"n_chains": 16, "n_warmup": 2, "n_draws": 4, "thin": 2, "capacity": 6}


@pytest.fixture
def as_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(platform, "code_path_of", lambda device: "gpu")


@slow
@pytest.mark.parametrize("kind", DATASETS)
def test_both_forms_make_the_same_draws(kind, as_gpu):
    """In float64, since rounding can tip a decision and part two chains."""
    with on_the_cpu():
        on_cpu = run(DATASETS[kind], None, dtype="float64", **SHORT)
    as_gpu()
    on_gpu = run(DATASETS[kind], None, dtype="float64", **SHORT)
    assert len(np.unique(on_cpu.n_components)) > 1
    assert_array_equal(on_gpu.n_components, on_cpu.n_components)
    assert_allclose(on_gpu.log_likelihood, on_cpu.log_likelihood, rtol=1e-6)
    assert on_gpu.acceptance_rates == on_cpu.acceptance_rates


@pytest.mark.parametrize(
    ("d", "rho", "capacity"), [(1, 9, 13), (2, 1.2, 5), (3, 0.3, 4), pytest.param(2, 40, 26, marks=slow)]
)
def test_both_forms_give_the_same_determinant(d, rho, capacity):
    points, mask = GENERATOR.random((8, capacity, d)), GENERATOR.random((8, capacity)) < 0.7
    repulsion, found = dppjax.PowerExponential(rho).build(d), []
    for path in ("cpu", "gpu"):
        with jax.enable_x64(True), tracing_for(path):
            log_det = jax.vmap(lambda *own: repulsion.log_det(repulsion.kernel(0.0, 0), *own))
            found.append(jax.jit(log_det)(points, mask))
    assert np.isfinite(found[0]).all()
    assert_allclose(*found, atol=1e-6)


@slow
@pytest.mark.parametrize("name", ["random_rho_and_nu", "covariates_in_weights_and_means"])
def test_the_gpus_forms_have_the_exact_posterior(name, as_gpu):
    as_gpu()
    fit = run(data_of(TINY[name]), model_of(TINY[name]), n_chains=64, n_warmup=100, n_draws=800, capacity=12)
    assert_posterior(fit, TINY[name]["posterior"], 0.02)


@slow
def test_chains_stay_on_their_device_and_each_sweep_reuses_its_buffers(as_gpu, monkeypatch):
    advance, given, donated = chunk.Programs.advance, [], []
    call = programs.Program.__call__

    def watch_chunks(self, target, keys, state, span):
        given.append(all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((target, keys, state))))
        return advance(self, target, keys, state, span)

    def watch_sweeps(self, *arguments):
        result = call(self, *arguments)
        donated.extend(
            own.snapshots.log_likelihood.is_deleted() for own in arguments if hasattr(own, "snapshots")
        )
        return result

    monkeypatch.setattr(chunk.Programs, "advance", watch_chunks)
    monkeypatch.setattr(programs.Program, "__call__", watch_sweeps)
    as_gpu()
    run(DATASETS["plain"], None, dtype="float64", **SHORT | {"n_draws": 300})
    n_blocks = given.count(False)
    assert len(given) == 4 * n_blocks and all(given[n_blocks:])
    assert donated and all(donated)


def test_running_out_of_memory_halves_the_blocks_and_loses_nothing(monkeypatch):
    options, sizes = SHORT | {"dtype": "float64"}, []
    monkeypatch.setattr(Layout, "plan", lambda *_: Layout((1, 16), tuple(jax.local_devices()[:1])))
    advance = chunk.Programs.advance

    def fail_after_warmup(self, target, keys, state, span):
        sizes.append(keys.shape[1])
        if span.first and keys.shape[1] > limit:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return advance(self, target, keys, state, span)

    monkeypatch.setattr(chunk.Programs, "advance", fail_after_warmup)
    limit = 16
    whole = run(DATASETS["plain"], None, **options)
    limit = 8
    assert_allclose(run(DATASETS["plain"], None, **options).log_likelihood, whole.log_likelihood, rtol=1e-6)
    assert sizes[2:] == [16, 16, 8, 8]
    limit = 0
    with pytest.raises(dppjax.InputError, match="single chain does not fit"):
        run(DATASETS["plain"], None, **options)
