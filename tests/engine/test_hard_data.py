"""Faults that mixture libraries are known for. Each case needs its own compilation."""

import jax
import numpy as np
import pytest

import dppjax

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")


def run(data, **options):
    options = {"n_chains": 4, "n_warmup": 300, "n_draws": 100, "progress": False} | options
    return dppjax.run_chains(jax.random.key(0), data, **options)


@pytest.mark.slow
def test_two_tied_values_are_two_clusters():
    fit = run(dppjax.Data(np.repeat([0.0, 1.0], 500), kinds="real"))
    np.testing.assert_array_equal(fit.partition(), np.repeat([0, 1], 500))
    assert np.bincount(fit.n_clusters.ravel()).argmax() == 2
    assert np.isfinite([float(fit.lpml()), float(fit.waic())]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dppjax.CapacityWarning")
def test_a_large_skewed_sample_stays_below_the_capacity():
    fit = run(dppjax.Data(np.random.default_rng(0).lognormal(size=10_000), kinds="real"), n_warmup=1000)
    assert 3 < fit.n_components.max() < fit.capacity


@pytest.mark.slow
def test_crossing_lines_are_found_whatever_the_covariates_units():
    generator = np.random.default_rng(0)
    x, side = generator.uniform(-1, 1, 128), np.arange(128) % 2
    y = np.where(side, 2 * x, 1 - x) + generator.normal(0, 0.1, 128)
    for scale, shift, standardize in [(1, 0, True), (1000, 5000, True), (1, 8, False)]:
        fit = run(
            dppjax.Data(y, {"x": scale * x + shift}),
            model=dppjax.Model(standardize=standardize, window=(-30, 30) if not standardize else None),
        )
        slopes = fit.clusters().nlargest(2, "size")["slope x"] * scale
        np.testing.assert_allclose(sorted(slopes), [-1, 2], atol=0.1)


@pytest.mark.slow
def test_separable_groups_and_nearly_as_many_covariates_as_rows():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(14, 12))
    x[:, 0] = np.arange(14) % 2
    data = dppjax.Data(10 * x[:, 0] + generator.normal(0, 0.1, 14), x)
    # With a coefficient for nearly every row, how sharply the weights divide the groups is the prior's say.
    model = dppjax.Model(
        weights=dppjax.Softmax(g=10 * 14 / 13), slopes=dppjax.Slopes(dppjax.InverseGamma(1, 1 / 12))
    )
    sharp, default = run(data, model=model), run(data)
    np.testing.assert_allclose(sharp.predict(), 10 * x[:, 0], atol=2.5)
    assert np.isfinite([sharp.log_likelihood, default.log_likelihood]).all()
    np.testing.assert_array_equal(default.predict() > 5, x[:, 0])


@pytest.mark.slow
def test_clusters_in_ten_dimensions_whatever_the_columns_units():
    generator = np.random.default_rng(0)
    truth = np.arange(500) % 5
    y = (3 * generator.normal(size=(5, 10))[truth] + generator.normal(size=(500, 10))) * 10.0 ** np.arange(
        -5, 5
    )
    fit = run(y)
    assert (fit.n_clusters == 5).mean() > 0.95
    assert len(set(zip(truth, fit.partition(), strict=True))) == 5


@pytest.mark.slow
def test_a_binary_covariate_that_separates_the_groups_traps_no_chain():
    """One line through both groups fits about as well as a component for each."""
    generator, side = np.random.default_rng(0), np.arange(120) % 2
    datasets = [
        dppjax.Data(gap * side + generator.normal(size=120) * spread**side, {"side": side})
        for gap, spread in [(4, 1), (20, 1), (4, 2), (20, 2)]
    ]
    for fit in dppjax.run_replicates(0, datasets, progress=False):
        assert fit.diagnostics().problems == ()
