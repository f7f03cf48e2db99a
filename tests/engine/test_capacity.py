"""Capacity, and the smallest data. Every run has 8 chains and at most 32 rows."""

import jax
import numpy as np
import pytest

import dppjax
from dppjax.api import _problem
from dppjax.engine import capacity, chunk, loop
from dppjax.engine.chunk import Programs
from dppjax.engine.size import bucket
from dppjax.engine.subsamples import Subsamples
from dppjax.moves.sweep import Report

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
SIX_CLUSTERS = np.repeat(np.arange(6.0), 5) + np.random.default_rng(0).normal(0, 0.05, 30)
STATED = dppjax.Model(window=(-5, 5), variance=dppjax.InverseGamma(3, 1))


def run(y, **options):
    return dppjax.run_chains(
        jax.random.key(0), y, n_chains=8, n_warmup=300, n_draws=200, progress=False, **options
    )


def test_a_fixed_capacity_that_binds_warns():
    with pytest.warns(dppjax.CapacityWarning, match="capacity of 4.*Raise `capacity`"):
        fit = run(SIX_CLUSTERS, capacity=4)
    assert fit.n_components.max() == fit.capacity == 4


@pytest.mark.filterwarnings("error::dppjax.CapacityWarning")
def test_the_capacity_grows_when_reached(monkeypatch):
    monkeypatch.setattr(capacity, "LADDER", (4, *capacity.LADDER[1:]))
    monkeypatch.setattr(loop, "capacity_for_rows", lambda *_: 4)
    fit = run(SIX_CLUSTERS)
    assert fit.capacity > fit.n_components.max() >= 6
    np.testing.assert_array_equal(fit.partition(), np.repeat(np.arange(6), 5))


@pytest.mark.parametrize(("first", "counts"), [(0, False), (149, False), (150, True)])
def test_running_out_of_slots_counts_only_once_chains_have_settled(monkeypatch, first, counts):
    report = Report((), {}, np.ones((1, 1), bool))
    monkeypatch.setattr(chunk, "_over_block", lambda *_: (None, report))
    for n_warmup in (300, 5000):
        span = chunk.Span(*np.array([first, 1, 1, n_warmup, 0], np.int32))
        assert chunk._sweep_block(None, None, None, span, span.first)[1].full == counts
    without_warmup = span._replace(n_warmup=np.int32(0))
    assert chunk._sweep_block(None, None, None, without_warmup, span.first)[1].full


@pytest.mark.parametrize(
    ("y", "model"), [([1.0, 2.0], None), ([1, 2, 3, 10, 11], None), ([1.0], STATED), ([2.0] * 9, STATED)]
)
def test_tiny_and_constant_data_run(y, model):
    fit = run(y, model=model)
    assert np.isfinite(fit.log_likelihood).all()
    assert 1 <= fit.n_clusters.min() <= fit.n_clusters.max() <= len(y)
    assert abs(fit.predict() - np.mean(y)) < 1.5
    assert "clusters" in str(fit.summary(full=True))


def test_a_prior_on_many_components_starts_with_room():
    model = dppjax.Model(locations=dppjax.IndependentNormal(0, 1, dppjax.Uniform(40, 50)))
    assert capacity.first_capacity(model, 1, is_roomy=True, n_rows=1000) > 40


def test_only_a_capacity_that_cannot_grow_follows_the_large_prior_count_of_a_wide_table():
    model = dppjax.Model(locations=dppjax.PowerExponential())
    assert capacity.first_capacity(model, 50, is_roomy=False, n_rows=200) == 12
    assert capacity.first_capacity(model, 50, is_roomy=False, n_rows=None) == 48


@pytest.mark.parametrize(("n_rows", "d", "slots"), [(20, 2, 12), (8, 2, 12), (20, 30, 32), (500, 30, 12)])
def test_a_few_wide_rows_start_with_room_for_their_empty_components(n_rows, d, slots):
    model = dppjax.Model(locations=dppjax.PowerExponential())
    assert capacity.first_capacity(model, d, is_roomy=False, n_rows=n_rows) == slots


@pytest.mark.filterwarnings("error::dppjax.CapacityWarning")
def test_a_capacity_that_holds_all_that_the_prior_allows_never_binds():
    model = dppjax.Model(locations=dppjax.IndependentNormal(n_components=dppjax.Uniform(1, 4)))
    assert run(SIX_CLUSTERS, model=model, capacity=4).n_components.max() == 4


@pytest.mark.parametrize(("n_clusters", "slots"), [(1, 12), (4, 12), (16, 24)])
def test_a_run_starts_with_room_for_the_clusters_in_its_rows(n_clusters, slots):
    centres = np.stack(np.divmod(np.arange(800) % n_clusters, 4), 1)
    data = dppjax.Data(centres + np.random.default_rng(0).normal(0, 0.1, centres.shape))
    problem = _problem(data, dppjax.Model(), "float32")
    assert capacity.capacity_for_rows(problem, 12) == slots


def test_rows_fall_into_few_buckets_with_little_padding():
    sizes = np.arange(1, 100_001)
    buckets = np.array([bucket(int(n)) for n in sizes])
    assert (buckets >= sizes).all()
    assert (buckets[64:] <= 5 / 3 * sizes[64:]).all()
    assert not (buckets % 32).any()
    for n in (120, 150, 200, 500, 1000, 2000, 5000, 10_000):
        assert bucket(int(0.9 * n)) == bucket(n)


def test_default_fits_of_ordinary_tables_and_their_subsamples_share_one_program(monkeypatch):
    """On any number of cores."""
    shapes = set()

    def note(self, target, chains):
        shapes.add(str(jax.tree.map(np.shape, (target, chains))))
        raise KeyError

    monkeypatch.setattr(Programs, "no_draws", note)
    for n, cores in (70, 1), (200, 2), (640, 16):
        monkeypatch.setattr("dppjax.numerics.platform.n_cores", lambda cores=cores: cores)
        y = np.random.default_rng(n).normal(size=(n, 3))
        with pytest.raises(KeyError):
            dppjax.run_chains(0, y)
        with pytest.raises(KeyError):
            Subsamples.ahead_of(0, _problem(y, None, "float32"), None).run(40, 1)
    assert len(shapes) == 1
