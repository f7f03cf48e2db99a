"""Finding the modes: the search, the help that chains give each other, and the verdict on a missed one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import dppjax
from dppjax import ConvergenceWarning, Fit
from dppjax.api import _problem
from dppjax.data import View
from dppjax.engine import teams
from dppjax.engine.run import Goal
from dppjax.engine.search import Search, searched_rows
from tests.synthetic import make_run, small_run, with_draws

pytestmark = pytest.mark.usefixtures("no_subsamples")

FORTY = np.arange(1000) % 40
LINE = 10.0 * FORTY + np.random.default_rng(0).normal(size=1000)


def test_the_search_crosses_the_plateau_of_evenly_spaced_groups():
    search = Search(_problem(LINE, None, "float32"))
    shares, log_likelihood = search.best()
    assert adjusted_rand_score(FORTY[searched_rows(View.of(dppjax.Data(LINE)))], shares.argmax(axis=0)) > 0.98
    true = stats.norm.logpdf(LINE, 10 * FORTY).sum() - 1000 * np.log(40)
    assert true < log_likelihood < true + 120  # each of 120 parameters gains about a half


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_evidence_of_a_partition_is_that_of_its_predictive_densities(covariance):
    """Under a nearly flat prior, each row after a set's first has a Student law given those before it."""
    y, labels = np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) % 3 // 2
    locations = dppjax.IndependentNormal(0, 1e4, dppjax.Uniform(1, 4))
    model = dppjax.Model(
        locations=locations, variance=dppjax.InverseGamma(3, 2), covariance=covariance, resolution=0
    )

    def log_marginal(rows):
        total = -2 * np.log(1e4 * np.sqrt(2 * np.pi))
        for n in range(1, len(rows)):
            centred, df = rows[:n] - rows[:n].mean(axis=0), 6 + n - 1
            shape = (4 * np.eye(2) + centred.T @ centred) * (1 + 1 / n) / df
            if covariance == "full":
                total += stats.multivariate_t.logpdf(rows[n], rows[:n].mean(axis=0), shape, df)
            else:
                total += stats.t.logpdf(rows[n], df, rows[:n].mean(axis=0), np.sqrt(np.diag(shape))).sum()
        return total

    expected = sum(log_marginal(y[labels == k]) for k in (0, 1)) - log_marginal(y)
    expected += special.betaln(9, 5) + np.log(2)  # the weights, and the two ways to name the sets
    search = Search(_problem(y, model, "float64"))
    two, one = (
        1.0 * (labels[searched_rows(View.of(dppjax.Data(y)))] == np.arange(2)[:, None]),
        np.ones((1, 12)),
    )
    assert search.log_evidence(two) - search.log_evidence(one) == pytest.approx(expected, abs=1e-4)


def one_wide_component(model):
    run = make_run(data=dppjax.Data(LINE), n_chains=4, n_draws=300)
    ones, only_first = np.ones((4, 300), int), np.where(np.arange(6) == 0, 0, -np.inf)
    run = with_draws(
        run,
        n_components=ones,
        n_clusters=ones,
        log_weights=np.broadcast_to(only_first, (4, 300, 6)),
        locations=np.full((4, 300, 6, 1), LINE.mean()),
        covariances=np.full((4, 300, 6, 1, 1), LINE.var()),
    )
    return Fit(replace(run, model=_problem(LINE, model, "float32").model))


def test_chains_that_are_all_trapped_alike_fail_every_verdict():
    fit = one_wide_component(None)
    assert not fit._run.problems and not fit.diagnostics().converged
    for answer in (fit.groups, fit.density, fit.posterior_k):
        with pytest.warns(ConvergenceWarning, match="every chain has missed a far better fit"):
            answer()


@pytest.mark.parametrize(
    "model",
    [
        dppjax.Model(variance=dppjax.InverseGamma(1000, 1000 * LINE.var())),
        dppjax.Model(locations=dppjax.IndependentNormal(n_components=dppjax.Uniform(1, 1))),
    ],
)
def test_a_better_fit_that_the_priors_rule_out_is_no_fault(model):
    assert one_wide_component(model).diagnostics().converged


def meeting(log_likelihoods, counts=3, sweeps_done=250):
    run = small_run("plain")
    settings = replace(run.settings, n_warmup=300, goal=Goal(None, 0, 4000, True, True))
    run = replace(run, settings=settings, sweeps_done=sweeps_done)
    run, sources = teams.meet(
        run, np.array(log_likelihoods), np.broadcast_to(counts, 8), {"variance_shape": 2.0}
    )
    return run.settings.n_warmup, sources.tolist()


def test_a_hopeless_chain_is_replaced_from_its_own_team_alone():
    assert meeting([0, -500, -3, 2, -500, 1, 0, 0]) == (300, [0, 0, 2, 3, 5, 5, 6, 7])
    assert meeting([0, 0, -500, -501, 0, 0, 0, 0]) == (400, list(range(8)))
    assert meeting([0, 0, -500, -501, 0, 0, 0, 0], sweeps_done=100)[0] == 300


def test_a_gain_that_only_pays_for_more_clusters_replaces_no_chain():
    assert meeting([0, 60, *[0] * 6], [3, 15, *[3] * 6])[1] == list(range(8))
    assert meeting([0, 60, *[0] * 6])[1][0] == 1


@pytest.mark.parametrize("n_warmup", [0, 80, 100, 300, 10**6])
def test_meetings_are_few_and_end_before_the_warm_up_does(n_warmup):
    meetings, settings = [0], replace(small_run("plain").settings, n_warmup=n_warmup)
    while meeting := teams.next_meeting(meetings[-1], settings):
        assert teams.next_meeting(meeting - 1, settings) == meeting
        meetings.append(meeting)
    assert meetings[-1] <= 5 * n_warmup / 6 and len(meetings) < 300


def test_a_chain_that_is_left_behind_fails_the_density():
    run = make_run(n_chains=32, n_draws=100)
    behind = run.draws.log_likelihood - 300 * (np.arange(32) == 5)[:, None]
    with pytest.warns(ConvergenceWarning, match="1 of 32 chains are trapped"):
        Fit(with_draws(run, log_likelihood=behind)).density()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dppjax.ConvergenceWarning")
def test_a_default_fit_finds_forty_groups_on_a_line():
    fit = dppjax.run_chains(0, LINE, progress=False)
    assert fit.n_clusters.min() >= 40 and fit.groups().converged
    np.testing.assert_array_equal(fit.groups().labels, FORTY)
