"""What a run waits for, how long it may take, and what it says meanwhile. All fits share one program."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import dppjax
from dppjax import ConvergenceWarning, Fit, InputError
from dppjax.engine import clock, stopping
from dppjax.engine.run import Goal
from dppjax.posterior.answers import Judge
from tests.synthetic import fit_of, make_run, with_draws

pytestmark = pytest.mark.usefixtures("no_subsamples")

GALAXY = dppjax.load_galaxy()


def unsettled_k(until):
    run = make_run(n_chains=4, n_draws=500, gap=30.0)
    run = with_draws(run, n_clusters=np.indices((4, 500))[0] + 1)
    goal = Goal(None, 0, 20_000, True, True)
    return replace(run, settings=replace(run.settings, goal=goal, until=until))


def with_goal(run, **changes):
    return replace(run, settings=replace(run.settings, goal=replace(run.settings.goal, **changes)))


def test_a_run_that_aims_at_the_groups_waits_for_k_only_while_that_is_cheap():
    run = unsettled_k("groups")
    assert stopping.look(run, lambda *_: False).complete
    assert not stopping.look(unsettled_k("components"), lambda *_: False).complete
    assert not stopping.look(with_goal(run, cheap_sweeps=2000), lambda *_: False).complete


@pytest.mark.parametrize(("failing", "sweeps"), [("density", 4100), ("groups", 16_100)])
def test_only_the_aim_may_take_the_whole_budget(failing, sweeps):
    run = with_goal(with_draws(unsettled_k("groups"), n_clusters=np.full((4, 500), 2)), cheap_sweeps=5000)
    while not (longer := stopping.look(run, lambda _, answer: answer == failing)).complete:
        run = replace(run, settings=longer.settings, sweeps_done=longer.settings.n_sweeps)
    assert run.sweeps_done == sweeps
    assert stopping.look(unsettled_k("groups"), lambda *_: True, sweeps_left=499).complete


def test_a_trapped_chain_gets_a_new_warm_up_or_nothing():
    run = make_run(n_chains=32, n_draws=500)
    run = with_draws(run, log_likelihood=run.draws.log_likelihood - 500 * (np.arange(32) == 0)[:, None])
    run = replace(run, settings=replace(unsettled_k("groups").settings, n_chains=32))
    assert stopping.look(run, lambda *_: True).settings.n_warmup == 900
    assert stopping.look(with_goal(run, free_warmup=False), lambda *_: True).complete


def test_the_judge_asks_for_more_sweeps_if_the_chains_densities_differ():
    run = make_run(n_chains=4, n_draws=500)
    locations = run.draws.parameters["locations"] + 2 * (np.arange(4) == 0)[:, None, None, None]
    assert not Judge()(run, "density") and Judge()(with_draws(run, locations=locations), "density")


def test_an_answer_that_was_not_aimed_at_warns_when_it_is_asked_for():
    fit = Fit(unsettled_k("groups"))
    with warnings.catch_warnings(action="error"):
        assert fit.diagnostics().converged and fit.groups().converged and fit.density()
        assert "Not settled: the clusters and hyperparameters." in " ".join(
            str(fit.summary(full=True)).split()
        )
    for answer in (fit.posterior_k, fit.posterior_clusters, fit.partition):
        with pytest.warns(ConvergenceWarning, match='stuck.*until="components"'):
            answer()
    assert not Fit(unsettled_k("components")).diagnostics().converged


def test_groups_on_which_teams_differ_warn():
    run = fit_of([(200, 0, 1), (100, 8, 1)])._run
    locations, covariances = (
        run.draws.parameters["locations"].copy(),
        run.draws.parameters["covariances"].copy(),
    )
    locations[2:], covariances[2:] = 2.7, 15
    fit = Fit(with_draws(run, locations=locations, covariances=covariances))
    with pytest.warns(ConvergenceWarning, match="The groups may be wrong.*divide the rows differently"):
        groups = fit.groups()
    assert not groups.converged and "NOT SETTLED" in str(groups)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "k"}, "'groups' or 'components'"),
        ({"until": "groups", "min_ess": 500}, "one of them"),
        ({"max_seconds": 0}, "max_seconds"),
    ],
)
def test_bad_aims_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        dppjax.run_chains(0, GALAXY, **options)


def test_the_aim_is_saved_and_outlasts_an_extension(tmp_path):
    dppjax.run_chains(0, GALAXY, progress=False).save(tmp_path / "fit.nc")
    run = dppjax.load(tmp_path / "fit.nc").extend(4, progress=False)._run
    assert run.settings.until == "groups" and run.seconds_per_sweep > 0


@pytest.fixture
def slow_clock(monkeypatch):
    """Each chunk seems to take a second, whatever the machine."""
    ticks = {"now": 0}
    record = clock.Clock.record

    def tick(self, _, n_sweeps):
        ticks["now"] += 1
        record(self, 1, n_sweeps)

    monkeypatch.setattr(clock.Clock, "record", tick)
    monkeypatch.setattr(clock.Clock, "elapsed", property(lambda self: ticks["now"]))
    return ticks


@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{"min_ess": 10**4}, {"n_warmup": 10**6, "n_draws": 10**4, "n_chains": 32}]
)
@pytest.mark.parametrize("seconds", [0.5, 8])
def test_max_seconds_ends_a_run_with_draws_and_ready_to_extend(slow_clock, seconds, options):
    fit = dppjax.run_chains(0, GALAXY, max_seconds=seconds, progress=False, **options)
    assert slow_clock["now"] <= max(seconds, 2)
    assert fit.complete and fit.n_draws == fit._run.settings.n_draws > 0
    longer = fit.extend(10, progress=False)
    np.testing.assert_array_equal(longer.log_likelihood[:, :-10], fit.log_likelihood)


def test_a_log_gets_a_few_plain_lines(slow_clock, capsys):
    dppjax.run_chains(0, GALAXY, n_chains=32, n_warmup=100, n_draws=128 * 30)
    text = capsys.readouterr().err
    assert "\r" not in text and len(text.splitlines()) <= 7
    assert re.search(r"sampling \(about \d+ s left\)", text)
    assert text.splitlines()[-1] == "dppjax: done (3,940 sweeps in 32 s)"
