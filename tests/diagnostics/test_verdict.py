"""Statistics against arviz-stats and known chains, and the verdicts and words built on them."""

import re
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from dppjax import ConvergenceWarning, Fit
from dppjax.diagnostics import traces
from dppjax.diagnostics.statistics import count_posterior
from dppjax.diagnostics.traces import Trace
from dppjax.diagnostics.verdict import find_problems
from dppjax.posterior import warnings as run_warnings
from dppjax.posterior.answers import Answers
from tests.synthetic import autoregression, make_run, small_run, with_draws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:dppjax", "error::dppjax.errors.DppjaxWarning")

CUTS = np.array([-1.0, 0.3, 1.2, 2.5])


def warn_if_unconverged(runs):
    run_warnings.warn_if_unconverged([Answers(run) for run in runs])


def to_count(values):
    return 3 + np.searchsorted(CUTS, values)


def run_with(k, log_likelihood=None):
    """A run of which only the monitored traces mean anything."""
    run, (n_chains, n_draws) = small_run("plain"), k.shape
    chosen = tuple(
        np.random.default_rng(0).integers(size, size=k.shape) for size in run.draws.n_components.shape
    )
    run = replace(run, draws=run.draws.map(lambda values: values[chosen]))
    if log_likelihood is None:
        log_likelihood = np.random.default_rng(0).normal(size=k.shape)
    settings = replace(run.settings, n_chains=n_chains, n_draws=n_draws)
    run = replace(run, settings=settings, sweeps_done=settings.n_warmup + n_draws)
    return with_draws(run, n_components=k, n_clusters=k, log_likelihood=log_likelihood, hyperparameters={})


def problems(k, log_likelihood=None):
    return "; ".join(find_problems(run_with(k, log_likelihood).traces))


@pytest.mark.parametrize("shape", [(2, 8), (2, 9), (3, 31), (4, 200), (16, 101)])
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.7, 0.99])
def test_statistics_equal_arviz(shape, correlation):
    values = autoregression(np.random.default_rng(0), *shape, correlation)
    values[0] *= 2
    for trace in (values, to_count(values)):
        floats = trace.astype(float)
        assert Trace(trace).rhat == pytest.approx(array_stats.rhat(floats, method="rank"))
        assert Trace(trace).size == pytest.approx(array_stats.ess(floats, method="bulk"))
        assert traces.size_of_mean(trace) == pytest.approx(array_stats.ess(floats, method="mean"))
        within, between = array_stats.mcse(floats, method="mean"), stats.sem(floats.mean(axis=1))
        expected = between if len(trace) >= 16 else max(within, between)
        assert traces.error_of_mean(trace) == pytest.approx(float(expected))


def test_nested_rhat_equals_arviz():
    values = autoregression(np.random.default_rng(0), 64, 30, 0.8) + 0.05 * (np.arange(64) % 16)[:, None]
    rhat = traces.nested_rhat(values)
    assert rhat.value == pytest.approx(array_stats.rhat_nested(values, np.arange(64) % 16, method="identity"))
    groups = [values[:50][start::16].mean(axis=1) for start in range(16)]
    assert traces.nested_rhat(values[:50]).p_value == pytest.approx(stats.f_oneway(*groups).pvalue)


@pytest.mark.parametrize("shape", [(1, 8000), (4, 2000), (64, 500)])
def test_effective_size_of_an_autoregression(shape):
    rng = np.random.default_rng(0)
    sizes = [Trace(1e-20 * autoregression(rng, *shape, 0.8)).size for _ in range(20)]
    assert np.mean(sizes) == pytest.approx(np.prod(shape) * 0.2 / 1.8, rel=0.15)


@pytest.mark.parametrize("shape", [(1, 2000), (4, 500), (16, 200), (64, 40), (8, 5)])
def test_monte_carlo_errors_match_the_real_spread(shape):
    rng = np.random.default_rng(0)
    posteriors = [count_posterior(Trace(to_count(autoregression(rng, *shape, 0.9)))) for _ in range(200)]
    means = [(p.mean, p.mean_error) for p in posteriors]
    shares = [(p[4], p.errors[p.values == 4].sum()) for p in posteriors]
    for estimates, errors in (np.transpose(means), np.transpose(shares)):
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.2)


def test_count_posterior():
    posterior = count_posterior(Trace(np.array([[2, 2, 5, 2]] * 2)))
    assert [posterior[k] for k in range(1, 7)] == [0, 0.75, 0, 0, 0.25, 0]
    assert (posterior.mode, posterior.mean) == (2, 2.75)
    assert "mode 2, mean 2.750" in repr(posterior)
    with pytest.raises(TypeError):
        list(posterior)


@pytest.mark.parametrize(
    ("n_chains", "n_draws", "correlation"),
    [
        (1, 2000, 0.6),
        (2, 1000, 0.6),
        (4, 500, 0.6),
        (16, 300, 0.8),
        (32, 300, 0.9),
        (256, 100, 0.9),
        (256, 300, 0.97),
    ],
)
def test_no_false_alarm_on_chains_that_mix(n_chains, n_draws, correlation):
    rng = np.random.default_rng(0)
    for _ in range(40):
        first, second = (autoregression(rng, n_chains, n_draws, correlation) for _ in range(2))
        assert problems(to_count(first), second) == ""


@pytest.mark.parametrize("n_chains", [1, 4, 64])
def test_a_constant_count_is_reported_as_such(n_chains):
    fit = Fit(run_with(np.full((n_chains, 400), 3)))
    diagnostics = fit.diagnostics()
    assert diagnostics.converged
    assert diagnostics["n_components"].constant
    assert diagnostics.table.loc["n_components"].notna().all()
    assert "constant" in repr(diagnostics)
    assert "3 in every draw" in repr(fit)
    assert fit.posterior_k().errors.tolist() == [0]


@pytest.mark.parametrize("n_chains", [2, 4, 64])
def test_chains_stuck_at_different_counts_fail(n_chains):
    k = np.full((n_chains, 400), 3)
    k[0] = 5
    assert "stuck at different n_components, from 3 to 5" in problems(k)
    assert Fit(run_with(k)).diagnostics()["n_components"].rhat > 10
    k[: n_chains // 4] = 5
    k[:, 7] = 4  # a flicker does not free them
    assert "n_components" in problems(k)


def test_a_brief_visit_to_another_count_is_no_failure():
    k = np.full((4, 300), 3)
    k[1, 100:125] = 4
    assert Trace(k).size < 100
    assert problems(k) == ""
    k[1, 100:] = 4
    assert "n_components" in problems(k)


@pytest.mark.parametrize(
    ("n_chains", "fault", "message"),
    [
        (1, lambda chain, draw: draw > 150, "halves"),
        (4, lambda chain, draw: 1.5 * (chain == 0), "differs between chains"),
        (64, lambda chain, draw: 0.8 * (chain % 16 < 4), "where the chains started"),
        (64, lambda chain, draw: 2 * np.exp(-draw / 50), "drifting"),
        (64, lambda chain, draw: 1.5 * (chain < 16), "different levels"),
        (4, lambda chain, draw: np.where(draw == 3, np.nan, 0), "not finite"),
    ],
)
def test_each_fault_is_named(n_chains, fault, message):
    values = autoregression(np.random.default_rng(0), n_chains, 300, 0.5) + fault(
        *np.indices((n_chains, 300))
    )
    assert message in problems(np.full(values.shape, 3), values)


def test_a_nested_rhat_that_chance_explains_passes_with_a_note():
    values = autoregression(np.random.default_rng(0), 32, 20, 0.5)
    diagnostics = Fit(run_with(np.full(values.shape, 3), values)).diagnostics()
    assert diagnostics["log_likelihood"].nested_rhat > 1.01
    assert diagnostics.converged
    assert "chance can explain" in repr(diagnostics)


def test_too_few_draws():
    assert "effective draws" in problems(np.full((2, 30), 3), np.tile(np.arange(15.0), (2, 2)))
    for shape in [(1, 1), (2, 7), (64, 1), (64, 2)]:
        fit = Fit(make_run(n_chains=shape[0], n_draws=shape[1]))
        assert "takes 8 draws a chain" in fit.diagnostics().problems[0]
        assert "nan" not in repr(fit.summary(full=True))


def test_what_is_monitored():
    assert list(Fit(small_run("process")).diagnostics().quantities) == [
        "n_clusters", "log_likelihood", "mass", "variance_scale",
    ]  # fmt: skip
    assert list(Fit(small_run("bivariate")).diagnostics().quantities) == [
        "n_components", "n_clusters", "log_likelihood", "rho", "variance_scale[0]", "variance_scale[1]",
    ]  # fmt: skip
    assert Fit(small_run("plain")).acceptance_rates == {"split": 0.25}


def test_the_warning_says_what_to_do():
    good, stuck = run_with(np.full((4, 300), 3)), run_with(np.indices((4, 300))[0] + 1)
    warn_if_unconverged([good, good])
    with pytest.warns(ConvergenceWarning, match=r"stuck.*n_warmup=500, n_draws=500, thin=4") as caught:
        warn_if_unconverged([stuck])
    assert caught[0].filename == __file__
    with pytest.warns(ConvergenceWarning, match=r"2 of 3 fits \(at index 1, 2\)") as caught:
        warn_if_unconverged([good, stuck, stuck])
    assert len(caught) == 1
    each_k = [replace(own, model=replace(own.model, n_components=k)) for k, own in [(3, good), (2, stuck)]]
    with pytest.warns(ConvergenceWarning, match=r"1 of 2 fits \(K=2\): some draws"):
        warn_if_unconverged(each_k)
    unfinished = replace(stuck, sweeps_done=60, seconds_per_sweep=0.5)
    with pytest.warns(ConvergenceWarning, match=r"resume\(\) does the rest, which takes about \d+ (s|min)"):
        warn_if_unconverged([unfinished])
    with pytest.warns(ConvergenceWarning, match="thin=4, which takes about 21 min"):
        warn_if_unconverged([replace(stuck, seconds_per_sweep=0.5)])


@pytest.mark.parametrize("kind", ["plain", "both", "bivariate"])
def test_each_answer_gets_a_verdict_of_its_own(kind):
    run = make_run(kind, n_chains=4, n_draws=300)
    run = with_draws(run, n_clusters=np.indices((4, 300))[0] + 1)
    with pytest.warns(ConvergenceWarning, match="stuck.*can be trusted: .*the density; the predicted mean"):
        warn_if_unconverged([run])

    first = np.arange(4) == 0
    wider = with_draws(run, covariances=(run.draws.parameters["covariances"].T * (1 + 3 * first)).T)
    with pytest.warns(ConvergenceWarning, match="The density may be wrong"):
        Fit(wider).density()
    with warnings.catch_warnings(action="error"):
        Fit(wider).predict()
    # One chain in four, moved by two standard deviations, spreads them by one.
    shift = 2 * run.view.response.std(0) * first[:, None, None, None]
    with pytest.warns(ConvergenceWarning, match="The predicted mean may be wrong") as caught:
        Fit(with_draws(run, locations=run.draws.parameters["locations"] + shift)).predict()
    gap = re.search(r"it varies between chains by (\S+)%", str(caught[0].message))[1]
    assert float(gap) == pytest.approx(100, abs=10)


def test_heavy_libraries_wait_until_they_are_needed():
    code = (
        "import sys, dppjax.api\n"
        "heavy = {'arviz_stats', 'xarray', 'pandas', 'matplotlib', 'h5py', 'scipy.stats'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
