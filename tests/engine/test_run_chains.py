"""The plain model as users run it. All runs have 64 chains and 65 to 96 rows, to share one compilation."""

import jax
import numpy as np
import pytest
from scipy import stats

import dppjax
from dppjax.engine import budget, stopping
from dppjax.engine.batch import Batch

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
GALAXY = dppjax.load_galaxy()


def run(y=GALAXY, seed=0, **options):
    options = {"n_chains": 64, "n_warmup": 200, "n_draws": 100, "progress": False} | options
    return dppjax.run_chains(jax.random.key(seed), y, **options)


def brief(**options):
    return run(**{"n_warmup": 20, "n_draws": 10} | options)


def assert_same_draws(one, other):
    np.testing.assert_array_equal(one.n_components, other.n_components)
    np.testing.assert_array_equal(one.log_likelihood, other.log_likelihood)
    assert one.acceptance_rates == other.acceptance_rates


@pytest.fixture(scope="module")
def default_fit():
    return dppjax.run_chains(jax.random.key(0), GALAXY, progress=False)


def test_the_default_call_converges_and_is_accurate(default_fit):
    assert default_fit.diagnostics().converged
    indicators = default_fit.n_components[..., None] == np.arange(19)
    assert (indicators.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(default_fit.n_chains)).max() < 0.012
    assert 350 <= default_fit.n_draws <= 700  # where in that range depends on the key
    assert default_fit._run.sweeps_done <= 1100


def test_the_summary_is_one_short_answer(default_fit):
    short, full = str(default_fit.summary()), str(default_fit.summary(full=True))
    assert len(short.splitlines()) <= 30 < len(full.splitlines())
    assert "cluster" not in short and "cluster" in full


def test_min_ess_lengthens_a_run_and_keeps_its_size(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fit = dppjax.run_chains(0, GALAXY, min_ess=3000)
    assert fit.diagnostics().table["ess"].min() >= 3000
    assert 350 <= fit.n_draws <= 700
    assert " of 3000 effective draws" in capsys.readouterr().err
    settings = fit._run.settings
    given = run(n_chains=fit.n_chains, n_warmup=settings.n_warmup, n_draws=fit.n_draws, thin=settings.thin)
    assert_same_draws(fit, given)


@pytest.mark.parametrize("chunks", [3, 6])  # either side of the first look
def test_a_run_that_stops_by_itself_resumes_as_if_unbroken(chunks, tmp_path, monkeypatch):
    options = {"n_draws": None, "n_warmup": None, "min_ess": 3000}
    advance, calls = Batch.advance, iter(range(chunks + 1))

    def interrupted(batch):
        if next(calls) == chunks:
            raise KeyboardInterrupt
        advance(batch)

    with monkeypatch.context() as patch, pytest.raises(dppjax.Interrupted):
        patch.setattr(Batch, "advance", interrupted)
        run(checkpoint=tmp_path / "fit.nc", **options)
    stopped, unbroken = dppjax.load(tmp_path / "fit.nc"), run(**options)
    assert_same_draws(stopped.resume(progress=False), unbroken)
    assert_same_draws(stopped.extend(7, progress=False), unbroken.extend(7, progress=False))


def test_the_budget_ends_a_run_that_falls_short_of_min_ess(monkeypatch):
    monkeypatch.setattr(stopping, "_lacks", lambda *_: True)
    monkeypatch.setattr(budget, "BUDGET", 1)
    monkeypatch.setattr(budget, "MIN_ESS", 30_000)
    with pytest.warns(dppjax.ConvergenceWarning, match="budget ended the run.*min_ess=30000"):
        fit = run(n_draws=None, min_ess=30_000)
    assert fit.complete
    assert fit._run.settings.thin == 4


def test_draws_agree_with_their_log_likelihood(default_fit):
    parts = default_fit.components
    for chain, draw in [(0, 0), (17, 5), (-1, -1)]:
        k = default_fit.n_components[chain, draw]
        weights, means, variances = (
            a[chain, draw, :k] for a in (parts.weights, parts.locations, parts.variances)
        )
        density = stats.norm.pdf(GALAXY[:, None], means, np.sqrt(variances)) @ weights
        assert np.log(density).sum() == pytest.approx(default_fit.log_likelihood[chain, draw], abs=1e-2)


def test_the_key_decides_the_draws():
    assert_same_draws(brief(), brief())
    assert_same_draws(
        brief(seed=5), dppjax.run_chains(5, GALAXY, n_chains=64, n_warmup=20, n_draws=10, progress=False)
    )
    assert (brief().log_likelihood != brief(seed=1).log_likelihood).all()
    assert len(np.unique(brief().log_likelihood[:, 0])) == 64


def test_chains_start_dispersed_at_finite_density():
    fit = run(n_warmup=0, n_draws=1)
    assert np.ptp(fit.n_components) >= 4
    assert np.isfinite(fit._run.state["locations.log_interaction"]).all()


def test_thinning_keeps_the_last_sweep_of_each_group():
    np.testing.assert_array_equal(
        brief(n_draws=4, thin=3).log_likelihood, brief(n_draws=12).log_likelihood[:, 2::3]
    )


def test_steps_adapt_in_warm_up_only():
    short, longer, unadapted = brief(), brief(n_draws=30), brief(n_warmup=0)
    np.testing.assert_array_equal(
        short._run.state["locations.log_step"], longer._run.state["locations.log_step"]
    )
    assert short._run.state["locations.log_step"].all()
    assert not unadapted._run.state["locations.log_step"].any()


def test_extending_a_loaded_fit_gives_the_longer_run(tmp_path):
    brief().save(tmp_path / "fit.nc")
    assert_same_draws(dppjax.load(tmp_path / "fit.nc").extend(15, progress=False), brief(n_draws=25))


@pytest.mark.parametrize("chunks", [0, 1, 2])
def test_an_interrupted_run_resumes_as_if_unbroken(chunks, tmp_path, monkeypatch):
    options = {"n_warmup": 20, "n_draws": 140}
    advance, calls = Batch.advance, iter(range(chunks + 1))

    def interrupted(batch):
        if next(calls) == chunks:
            # What a kill at this moment would leave behind.
            assert (
                chunks == 0
                or dppjax.load(tmp_path / "fit.nc")._run.sweeps_done == batch.runs()[0].sweeps_done
            )
            raise KeyboardInterrupt
        advance(batch)

    with monkeypatch.context() as patch, pytest.raises(dppjax.Interrupted) as caught:
        patch.setattr(Batch, "advance", interrupted)
        run(checkpoint=tmp_path / "fit.nc", **options)
    assert not caught.value.fit.complete
    assert_same_draws(dppjax.load(tmp_path / "fit.nc").resume(progress=False), run(**options))


def test_new_data_and_priors_compile_nothing_and_change_no_setting(caplog):
    brief()
    settings = dict(jax.config.values)
    model = dppjax.Model(
        locations=dppjax.PowerExponential(rho=3.0, nu=[2, 5]), variance=dppjax.InverseGamma(3, 3)
    )
    with jax.log_compiles():
        brief(y=GALAXY[:70] + 1, model=model, thin=2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda value: value + 1)(1)
        assert "Compiling" in caplog.text
    assert dict(jax.config.values) == settings


def test_the_callers_settings_do_not_reach_the_engine():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        fit = brief()
    assert_same_draws(fit, brief())


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    brief(progress=True)
    assert "30/30" in capsys.readouterr().err
    brief()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_do_not_matter(scale, shift):
    fit, moved = brief(), brief(y=GALAXY * scale + shift)
    # The chains see the same numbers up to rounding, which can turn a rare decision.
    assert (fit.n_components == moved.n_components).all(axis=1).mean() > 0.9
    np.testing.assert_array_equal(fit.partition(), moved.partition())
    assert (moved.predict() - shift) / scale == pytest.approx(fit.predict(), rel=1e-2)


def test_eight_separated_clusters_are_found_by_two_keys():
    truth = np.arange(96) // 12
    y = np.linspace(-10, 10, 8)[truth] + np.random.default_rng(0).normal(0, 0.05**0.5, 96)
    for seed in (0, 1):
        fit = run(y, seed)
        assert np.bincount(fit.n_clusters.ravel()).argmax() == 8
        np.testing.assert_array_equal(fit.partition(), truth)


def test_one_gaussian_is_one_cluster():
    fit = run(np.random.default_rng(0).normal(size=96))
    assert np.bincount(fit.n_clusters.ravel()).argmax() == 1
    assert not fit.partition().any()


def test_rounding_does_not_give_a_cluster_per_integer():
    fit = run(np.round(GALAXY))
    assert fit.n_clusters.mean() < len(np.unique(np.round(GALAXY))) / 3
    assert np.nanmin(fit.components.variances) > 1e-3


def test_a_far_outlier_is_named_and_gives_no_nan():
    with pytest.warns(dppjax.DataWarning, match=r"row 82 \(1e\+06\).*stretched the window"):
        fit = run(np.append(GALAXY, 1e6))
    assert np.isfinite(fit.log_likelihood).all()
    assert (fit.partition() == fit.partition()[-1]).sum() == 1


def test_a_window_that_cuts_off_a_cluster_holds_the_locations():
    fit = run(model=dppjax.Model(window=(15, 30)))
    locations = fit.components.locations
    assert np.nanmax(abs(locations - 22.5)) <= 7.5 + 1e-4
    assert fit.acceptance_rates["locations"] > 0.3
