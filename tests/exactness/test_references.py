"""Posteriors that were computed without this library.

tiny_posteriors.json comes from plain Monte Carlo over the prior, with no Markov chain.
long_run_posteriors.json comes from 12 million sweeps of a separate single-chain sampler for each case. In
both, `p_k` starts at K = 1 and `max_se` is its largest standard error.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import dppjax as dj
from tests.exactness.fitting import assert_count_law, assert_mean, count_law, run, run_many

TINY, LONG = (
    {case["name"]: case for case in json.loads(Path(__file__).with_name(name).read_text())}
    for name in ("tiny_posteriors.json", "long_run_posteriors.json")
)
# Cases with the same number of chains and capacity share compiled code. Under 0.001 of any posterior here
# lies beyond the capacity.
PLAIN = {"n_chains": 64, "capacity": 16}
COVARIATES = {"n_chains": 64, "capacity": 12}


def model_of(case):
    prior = dict(case["prior"])
    family = {
        "power_exponential": dj.PowerExponential,
        "whittle_matern": dj.WhittleMatern,
        "generalized_cauchy": dj.GeneralizedCauchy,
    }[prior.pop("family")]
    if "rho_shape" in prior:
        prior["rho"] = dj.ShiftedGamma(prior.pop("rho_shape"), prior.pop("rho_rate"))
    return dj.Model(
        locations=family(**prior),
        window=case["window"],
        variance=dj.InverseGamma(*case["variance_prior"]),
        weights=dj.Softmax(case["g"], intercept=False)
        if "g" in case
        else dj.Dirichlet(case["concentration"]),
        slopes=dj.Slopes(case["slope_variance"]) if "slope_variance" in case else None,
        standardize=False,
    )


def data_of(case):
    if "y" in case:
        return dj.Data(case["y"], np.array(case["x"]) if "x" in case else None)
    if case["data"] == "galaxy.txt":
        return dj.load_galaxy()
    folder = os.environ.get("DPPJAX_DATA")
    if not folder or not Path(folder, case["data"]).exists():
        pytest.skip(f"set DPPJAX_DATA to a folder that holds {case['data']}")
    return np.loadtxt(Path(folder, case["data"]))


def in_both_precisions(names, quick):
    return [
        pytest.param(name, dtype, marks=[] if name in quick and dtype == "float32" else pytest.mark.slow)
        for dtype in ("float32", "float64")
        for name in names
    ]


def assert_posterior(fit, posterior, tolerance):
    assert_count_law(fit.n_components, [*posterior["p_k"], 0, 0], tolerance)
    if "mean_rho" in posterior:
        # The references give no error for ρ. An indicator's sd is near 1/2, which scales `max_se` to it.
        assert_mean(fit.rho, posterior["mean_rho"], 2 * posterior["max_se"] * fit.rho.std() + 1e-6)


# Each further kind of model costs a compilation, which is most of a test's time.
QUICK_TINY = ["fixed_rho", "random_rho", "random_rho_and_nu", "covariates_in_weights_and_means"]


@pytest.mark.parametrize(("name", "dtype"), in_both_precisions(TINY, quick=QUICK_TINY))
def test_tiny_posterior(name, dtype):
    case = TINY[name]
    settings, tolerance = (COVARIATES, 0.02) if "x" in case else (PLAIN, 0.015)
    fit = run(data_of(case), model_of(case), n_warmup=100, n_draws=800, dtype=dtype, **settings)
    assert_posterior(fit, case["posterior"], tolerance)


@pytest.mark.parametrize(("name", "dtype"), in_both_precisions(LONG, quick=["galaxy_test_3"]))
def test_long_run_posterior(name, dtype):
    case = LONG[name]
    fit = run(data_of(case), model_of(case), n_warmup=200, n_draws=600, thin=5, dtype=dtype, **PLAIN)
    lppd, lpml = fit.lppd(), fit.lpml(max_draws=20_000)
    print(
        f"lppd off by {lppd - case['posterior']['lppd']:.3f}, LPML by {lpml - case['posterior']['lpml']:.3f}"
    )
    assert_posterior(fit, case["posterior"], 0.015)
    assert lppd == pytest.approx(case["posterior"]["lppd"], abs=0.2)
    assert lpml == pytest.approx(case["posterior"]["lpml"], abs=1)


@pytest.mark.slow
def test_a_replicate_beside_a_larger_one_agrees_with_its_own_run():
    cases = LONG["galaxy_test_3"], TINY["random_rho_and_nu"]
    datasets, models = [data_of(case) for case in cases], [model_of(case) for case in cases]
    alone = run(datasets[1], models[1], n_warmup=100, n_draws=800, **PLAIN)
    _, batched = run_many(datasets, models, n_chains=32, n_warmup=100, n_draws=1600, capacity=16)

    assert_posterior(batched, cases[1]["posterior"], 0.015)
    for name in ("n_components", "n_clusters"):
        (one, error), (other, other_error) = (count_law(getattr(fit, name), 5) for fit in (alone, batched))
        assert (np.abs(one - other) <= 4 * np.hypot(error, other_error)).all()
    by_chain = alone.log_likelihood.mean(1)
    assert_mean(batched.log_likelihood, by_chain.mean(), by_chain.std(ddof=1) / np.sqrt(len(by_chain)))


@pytest.mark.slow
def test_richardson_and_greens_galaxy_posterior():
    """P(K = 3..14) of Richardson and Green (1997), as quoted in the vignette of R's sBIC package."""
    published = [0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040, 0.023, 0.013, 0.006, 0.003]
    y = dj.load_galaxy()
    y[77] = 26.96  # their copy of the data differs here
    model = dj.Model(
        locations=dj.IndependentNormal((y.min() + y.max()) / 2, np.ptp(y), dj.Uniform(1, 30)),
        variance=dj.InverseGamma(2, dj.Gamma(0.2, 10 / np.ptp(y) ** 2)),
        weights=dj.Dirichlet(1),
    )
    fit = run(y, model, n_chains=64, n_warmup=300, n_draws=500, thin=4)
    assert_count_law(fit.n_components, published, 0.02, first=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["galaxy_test_3", "random_rho_and_nu", "covariates_in_weights_and_means"])
def test_runs_that_stop_by_themselves_report_their_true_errors(name):
    case = (TINY | LONG)[name]
    expected, error = np.array(case["posterior"]["p_k"]), case["posterior"]["max_se"]
    counts = 1 + np.flatnonzero(expected > 0.05)
    fits = (dj.run_chains(key, data_of(case), model=model_of(case), progress=False) for key in range(50))
    posteriors = [fit.posterior_k() for fit in fits]
    misses = np.array([[posterior[k] for k in counts] for posterior in posteriors]) - expected[counts - 1]
    errors = np.array([posterior.errors[counts - posterior.values[0]] for posterior in posteriors])
    scores = misses / np.hypot(errors, error)
    print(f"{name}: root mean square of error over reported error {np.sqrt(np.mean(scores**2)):.2f}")
    # Of 50 standard normals, the root mean square has a standard deviation of 0.1.
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.3)
    assert (np.abs(misses.mean(0)) <= 4 * np.hypot(errors.mean(0) / np.sqrt(50), error)).all()
