"""Groups from fits of subsamples. Nearly all tables have two columns, so that they share their programs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dppjax as dj
from dppjax.api import _problem
from dppjax.diagnostics.agreement import rand_index
from dppjax.engine.clumps import find_clumps
from dppjax.engine.subsamples import Subsamples
from dppjax.posterior.grouping.sample import _refitted
from dppjax.posterior.mixture import Mixture
from tests.synthetic import make_run

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning", "ignore::dppjax.DataWarning")
slow = pytest.mark.slow


def table(kind, n):
    generator = np.random.default_rng(0)
    z, truth = generator.normal(size=(n, 2)), 1 * (generator.random(n) < (0.2 if kind == "shoulder" else 0.5))
    size = np.exp(0.2 * z[:, 0] + truth)
    return {
        "shoulder": (z + np.outer(truth, [3, 0]), truth),
        "crossing": (np.c_[z[:, 0], (1.6 * truth - 0.8) * z[:, 0] + 0.6 * z[:, 1]], truth),
        "curved": (np.c_[size, size**3 * np.exp(0.05 * z[:, 1])], truth),
        "lognormal": (np.exp(z), 0 * truth),
        "t3": (generator.standard_t(3, (n, 2)), 0 * truth),
        "uniform": (generator.random((n, 2)), 0 * truth),
    }[kind]


def problem_of(y):
    return _problem(y, None, "float32")


N = 20_000
TRUTH = np.where(np.arange(N) < N - N // 1000, np.arange(N) % 2, 2)
Y = np.array([[0, 0], [14, 0], [22, 14]])[TRUTH] + np.random.default_rng(0).gamma(4, 0.5, (N, 2))


@pytest.fixture(scope="module")
def long_fit():
    return dj.run_chains(0, Y, progress=False)


def test_a_long_tables_groups_need_no_chain_over_all_its_rows(long_fit):
    groups = long_fit.groups()
    assert groups.converged and groups.sample_size <= 2560 and groups.posterior.mode == 3
    assert rand_index(groups.labels, TRUTH) > 0.999 and (groups.labels[TRUTH == 2] == 2).all()
    assert_array_equal(groups.probabilities(Y[-50:]).argmax(axis=1), groups.labels[-50:])
    assert "3 groups, settled" in str(long_fit) and long_fit.data.n == N and long_fit._stage.is_deferred


def test_the_order_of_the_rows_changes_no_label(long_fit):
    order = np.random.default_rng(1).permutation(N)
    again = dj.run_chains(0, Y[order], progress=False).groups(sample_size=80)
    assert rand_index(again.labels, long_fit.groups(sample_size=80).labels[order]) > 0.999


def test_a_stated_size_is_used(long_fit):
    assert long_fit.groups(sample_size=160).sample_size == 160
    with pytest.raises(dj.InputError, match="rows that each fit sees"):
        long_fit.groups(sample_size=3)


@slow
def test_its_intervals_are_of_all_the_rows_and_it_keeps_its_subsamples(long_fit, tmp_path, monkeypatch):
    groups, errors = long_fit.groups(), 1 / np.sqrt(np.bincount(TRUTH))[:, None]  # each column's sd is 1
    assert (abs(groups.draws.means.mean(axis=0) - [[2, 2], [16, 2], [24, 16]]) < 4 * errors).all()
    assert_allclose(groups.draws.means.std(axis=0)[:2] / errors[:2], 1, atol=0.3)
    assert f"fits of {groups.sample_size:,} rows" in str(long_fit.summary())
    assert not long_fit._stage.is_deferred

    long_fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(Subsamples, "_fitted", None)
    for again in (
        dj.load(tmp_path / "fit.nc"),
        pickle.loads(pickle.dumps(long_fit)).extend(2, progress=False),
    ):
        assert_array_equal(again.groups().labels, groups.labels)


@slow
@pytest.mark.parametrize("n", [1000, 100_000])
@pytest.mark.parametrize("kind", ["shoulder", "crossing", "curved", "lognormal", "t3", "uniform"])
def test_the_number_of_groups_does_not_depend_on_the_rows(kind, n):
    y, truth = table(kind, n)
    assert dj.run_chains(0, y, progress=False).groups().labels.max() == truth.max()


@slow
def test_crossing_lines_are_two_groups_in_subsamples_too():
    generator = np.random.default_rng(0)
    x, side = generator.uniform(-1, 1, 400), np.arange(400) % 2
    data = dj.Data(np.where(side, x, -x) + generator.normal(0, 0.1, 400), x)
    groups = dj.run_chains(0, data, progress=False).groups(sample_size=80)
    assert_allclose(sorted(groups.table["slope x0"]), [-1, 1], atol=0.05)
    assert rand_index(groups.labels[abs(x) > 0.3], side[abs(x) > 0.3]) > 0.98


@slow
def test_forty_groups_on_a_line_in_a_long_table():
    truth = np.arange(8000) % 40
    y = np.random.default_rng(0).normal(10 * truth)
    assert rand_index(dj.run_chains(0, y, progress=False).groups().labels, truth) > 0.999


@slow
def test_intervals_cover_the_true_shares_and_contrast():
    """Of a shoulder, whose labels are in doubt. The limit is the 0.1% point of the binomial law."""
    generator, covered = np.random.default_rng(0), []
    tables = [generator.normal(3.5 * (generator.random(600) < 0.25)) for _ in range(20)]
    for fit in dj.run_replicates(0, tables, n_chains=4, n_warmup=300, n_draws=100, thin=5, progress=False):
        draws = fit.groups(sample_size=160).draws
        ends = np.quantile([draws.shares[:, 1], draws.means[:, 1] - draws.means[:, 0]], [0.05, 0.95], axis=1)
        covered.append((ends[0] < [0.25, 3.5]) & (ends[1] > [0.25, 3.5]))
    assert np.sum(covered, axis=0).min() >= 13


@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_rare_clump_is_found_and_a_tail_is_not_taken_for_one(d):
    generator, rows = np.random.default_rng(0), np.arange(20_000)
    y = generator.normal(size=(len(rows), d)) + (rows < 20)[:, None] * 9 / np.sqrt(d)
    rare = [own for own in find_clumps(problem_of(y), rows) if len(own) < 100]
    assert rare and all((own < 20).all() for own in rare)
    for y in (generator.standard_t(3, (len(rows), d)), generator.lognormal(size=(len(rows), d))):
        assert all(len(own) > 100 for own in find_clumps(problem_of(y), rows))


def test_a_chance_gap_far_out_in_a_tail_is_no_clump():
    problem = problem_of(table("lognormal", 100_000)[0])
    assert all(len(own) > 100 for own in find_clumps(problem, problem.view.even_units(100_000)))


def test_a_subsample_has_its_rows_values_blanks_and_covariates():
    generator = np.random.default_rng(0)
    y, x = np.where(np.eye(30, 2), np.nan, generator.normal(size=(30, 2))), generator.normal(size=30)
    data = dj.Data(y, x, missing="marginalize")
    whole, rows = _problem(data, dj.Model(), "float32"), np.array([7, 1, 7])
    part = whole.of_units(rows).target
    for name in ("y", "x", "design"):
        assert_array_equal(getattr(part.units, name), getattr(whole.target.units, name)[:, rows])
    for name, own in part.observation.by_unit.items():
        assert_array_equal(own, whole.target.observation.by_unit[name][..., rows])


def test_a_refitted_component_is_the_regression_on_its_rows():
    generator = np.random.default_rng(0)
    x = 5 + generator.normal(size=(4000, 2))
    y = 10 + x @ [1, -2] + generator.normal(size=4000) / 2
    run = make_run("slopes", data=dj.Data(y, x))
    draw = Mixture.from_run(run, np.array([0])).of_slots(np.array([0]))
    found, design = _refitted(draw, y[:, None], x).moments, np.c_[np.ones(4000), x - run.centre]
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y)
    # The draw itself counts as 2 rows in 4,000.
    assert_allclose([found.means.item(), *found.slopes.ravel()], coefficients, atol=0.01)
    assert found.variances.item() == pytest.approx(squares / 4000, rel=0.01)
