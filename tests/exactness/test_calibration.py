"""Whole runs, from their own starts, are calibrated on data from the prior; and LPML is what refits give."""

import numpy as np
import pytest
from scipy import stats

import dppjax as dj
from tests.exactness.fitting import run_many
from tests.exactness.prior import draw_joint, least_rho

pytestmark = pytest.mark.slow

FALSE_ALARM = 1e-3  # of each test, by Bonferroni's bound
MODEL = dj.Model(
    locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5), nu=[2, 10]),
    window=(-6, 8),
    variance=dj.InverseGamma(3, dj.Gamma(4, 4)),
    weights=dj.Dirichlet(1),
)
N_DATASETS, N_ROWS, CAPACITY = 320, 16, 8  # the data come from the prior given K ≤ CAPACITY
NO_X = np.zeros((N_ROWS, 0))


@pytest.fixture(scope="module")
def study():
    truth, y = draw_joint(np.random.default_rng(0), MODEL, NO_X, 1, CAPACITY, N_DATASETS)
    fits = run_many(list(y[..., 0]), MODEL, n_chains=8, n_warmup=60, n_draws=50, thin=2, capacity=CAPACITY)
    return truth, y, fits


def test_the_truth_has_a_uniform_rank_among_the_draws(study):
    truth, y, fits = study
    weights, variances = np.exp(truth.log_weights(NO_X)[:, 0]), truth.covariance[..., 0, 0]
    nu = np.array(MODEL.locations.nu)[truth.nu_index]
    quantities = {
        "K": (truth.active.sum(1), lambda fit: fit.n_components),
        "nu": (nu, lambda fit: fit.nu),
        "rho": (least_rho(nu) + truth.rho_excess, lambda fit: fit.rho),
        "variance scale": (truth.variance_scale[:, 0], lambda fit: fit.hyperparameters["variance_scale"]),
        "log likelihood": (truth.log_density(y, NO_X).sum(1), lambda fit: fit.log_likelihood),
        "largest weight": (weights.max(1), lambda fit: fit.components.weights.max(-1)),
        "least location": (
            truth.location[..., 0].min(1, where=truth.active, initial=np.inf),
            lambda fit: np.nanmin(fit.components.locations, -1),
        ),
        "mean variance": (
            (weights * variances).sum(1),
            lambda fit: np.nansum(fit.components.weights * fit.components.variances, -1),
        ),
    }
    rng = np.random.default_rng(1)
    for name, (true, read) in quantities.items():
        # Draws 20 sweeps apart are nearly independent, and 39 of them give 40 ranks.
        draws = np.array([read(fit)[:, ::10].ravel()[:39] for fit in fits])
        ranks = rng.integers((draws < true[:, None]).sum(1), (draws <= true[:, None]).sum(1) + 1)
        p_value = stats.chisquare(np.bincount(ranks // 5, minlength=8)).pvalue
        print(f"{name}: p = {p_value:.3f}")
        assert p_value > FALSE_ALARM / len(quantities), name


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_density_bands_have_their_stated_coverage(study, level):
    truth, _, fits = study
    grid = np.linspace(-5, 7, N_ROWS)
    densities = np.exp(truth.log_density(grid[:, None], NO_X))
    bands = [fit.density(grid, level=level) for fit in fits]
    covered = np.array(
        [
            np.mean((band.lower <= true) & (true <= band.upper))
            for band, true in zip(bands, densities, strict=True)
        ]
    )
    error = covered.std(ddof=1) / np.sqrt(N_DATASETS)
    print(f"coverage {covered.mean():.3f}, error {error:.3f}")
    assert abs(covered.mean() - level) < stats.norm.isf(FALSE_ALARM / 2) * error


def test_lpml_against_refits_without_each_row():
    y = np.array([-3.0, -2.6, -2.1, -1.8, -1.7, -1.5, -0.2, 0.1, 0.4, 0.6, 2.0, 2.2, 2.6, 2.7, 3.3])
    # At this length the outermost row's difference has a standard error of about 0.01.
    settings = {"n_chains": 8, "n_warmup": 100, "n_draws": 8000, "capacity": CAPACITY}
    *refits, fit = run_many([*(np.delete(y, i) for i in range(len(y))), y], MODEL, **settings)
    exact = np.concatenate(
        [refit.log_predictive_density(y[i : i + 1], max_draws=64_000) for i, refit in enumerate(refits)]
    )
    lpml = fit.lpml(max_draws=64_000)
    print(f"off by {lpml - exact.sum():.3f}, and by {np.abs(lpml.pointwise - exact).max():.3f} in one row")
    np.testing.assert_allclose(lpml.pointwise, exact, rtol=0, atol=0.06)
    assert lpml == pytest.approx(exact.sum(), abs=0.2)
    assert fit.lppd() > exact.sum() + 1  # so the tolerance tells the two scores apart
