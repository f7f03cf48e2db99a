"""The stopping rule, on simulated chains whose mixing is known, and on a batch of real ones."""

from dataclasses import replace

import numpy as np
import pytest

import dppjax
from dppjax.diagnostics.traces import error_of_mean
from dppjax.engine import budget, stopping
from dppjax.engine.size import Size
from tests.synthetic import autoregression, small_run, with_draws

SIZE = Size(n=96, d=1, p=0, q=0, n_covariates=0)


def stopped(chains, **given):
    """The run that the rule ends with, if `chains` are the log likelihoods of its sweeps."""
    settings = budget.plan(SIZE, 1, SIZE.work, budget.Lengths(len(chains), *[None] * 4)._replace(**given), 16)
    settings = replace(settings, goal=replace(settings.goal, most_sweeps=chains.shape[1]))
    while True:
        kept = chains[:, settings.n_warmup + settings.thin - 1 : settings.n_sweeps : settings.thin]
        three = np.full(kept.shape, 3)
        run = replace(small_run("plain"), settings=settings, sweeps_done=settings.n_sweeps)
        run = with_draws(run, n_components=three, n_clusters=three, log_likelihood=kept, hyperparameters={})
        settings = stopping.look(run, None).settings
        if settings == run.settings:
            return run


def chains_with_time(time, n_chains=16, n_sweeps=20_000, seed=0):
    return autoregression(np.random.default_rng(seed), n_chains, n_sweeps, (time - 1) / (time + 1))


def test_it_goes_on_as_long_as_the_chains_need_and_holds_no_more_draws():
    for seed, time in enumerate(np.geomspace(20, 160, 40)):
        run = stopped(chains_with_time(time, seed=seed))
        assert run.traces["log_likelihood"].size >= 400 and run.problems == []
        assert run.settings.n_draws == 500 and run.sweeps_done < 200 * time


def test_chains_that_mix_well_end_at_the_first_look():
    assert stopped(chains_with_time(5)).sweeps_done == 600


def test_stopping_at_the_first_good_look_leaves_the_reported_error_true():
    traces = [
        stopped(chains_with_time(30, n_sweeps=6000, seed=seed)).draws.log_likelihood for seed in range(300)
    ]
    scores = np.array([trace.mean() / error_of_mean(trace) for trace in traces])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * len(scores)))


def test_warm_up_outlasts_a_bias_that_all_starts_share():
    run = stopped(chains_with_time(5, 64) - 8 * np.exp(-np.arange(20_000) / 150))
    assert run.settings.n_warmup > 600
    assert abs(run.draws.log_likelihood.mean()) < 0.06  # four standard errors


def test_given_lengths_are_obeyed():
    settings = stopped(chains_with_time(110), n_warmup=7, thin=2).settings
    assert (settings.n_warmup, settings.thin) == (7, 2)
    assert settings.n_draws * 2 * 16 > 300 * 110
    fixed = budget.plan(SIZE, 1, SIZE.work, budget.Lengths(3, 5, 7, None, None), 12)
    assert (fixed.n_chains, fixed.n_warmup, fixed.n_draws, fixed.thin, fixed.goal) == (3, 5, 7, 1, None)


@pytest.mark.parametrize(("n_chains", "n_trapped", "gap"), [(4, 1, 1.5), (16, 2, 2), (32, 8, 1), (64, 2, 3)])
def test_trapped_chains_use_the_whole_budget_and_fail(n_chains, n_trapped, gap):
    for seed in range(10):
        chains = chains_with_time(20, n_chains, seed=seed)
        chains[np.random.default_rng(seed).choice(n_chains, n_trapped, replace=False)] += gap
        run = stopped(chains)
        assert run.sweeps_done > 10_000
        assert run.problems


@pytest.mark.parametrize("thin", [None, 2])
def test_replicates_stop_one_by_one_and_still_stack(thin):
    easy = np.repeat([0.0, 50.0], 41) + np.random.default_rng(0).normal(size=82)
    fits = dppjax.run_replicates(
        0, [easy, dppjax.load_galaxy()], n_chains=16, thin=thin, min_ess=1000, capacity=16, progress=False
    )
    assert np.stack([fit.n_components for fit in fits]).shape[:2] == (2, 16)
    assert min(fit.diagnostics().table["ess"].min() for fit in fits) >= 1000
    if thin is None:
        assert fits[0]._run.sweeps_done < fits[1]._run.sweeps_done
