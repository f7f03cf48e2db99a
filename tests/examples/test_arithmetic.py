"""The parts of the examples that need no sampler."""

import json
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dppjax
from examples import biopics, priors, simulated, subsampling
from examples.jackknife import jackknife_error
from examples.options import Lengths
from examples.paper.report import Estimate, Report
from examples.paper.subsampling import root_mse_rows, score_rows


def test_a_variance_prior_has_the_stated_moments():
    prior = priors.variance_prior(50, 300)
    np.testing.assert_allclose(stats.invgamma(prior.shape, scale=prior.scale).stats(), [50, 300])
    assert priors.variance_prior(3, inf) == dppjax.InverseGamma(2, 3)


def test_the_biopics_slopes_have_the_stated_marginal_variances():
    model = biopics.paper_model(g=200, mean=5, variance=10)
    mean_variance = model.variance.scale / (model.variance.shape - 1)
    np.testing.assert_allclose(mean_variance * np.array(model.slopes.covariance), [0.01, 0.1, 0.1, 0.1])


def test_the_jackknife_of_a_mean_is_its_standard_error():
    values = np.random.default_rng(0).normal(size=(20, 3))
    np.testing.assert_allclose(jackknife_error(lambda mean: mean, values), stats.sem(values))


@pytest.mark.parametrize("factor", [0.1, 0.5, 1, 1.5, 10])
def test_length_multiplies_the_sweeps(factor):
    lengths = Lengths(n_chains=4, n_warmup=300, n_draws=300, thin=3).times(factor)
    assert lengths.n_warmup == 300 * factor
    assert lengths.n_draws * lengths.thin == pytest.approx(900 * factor, rel=0.01)


def test_test_rows_are_not_training_rows():
    rows, _ = simulated.subsampling(0)
    splits = subsampling.draw_splits(rows, 3, seed=0)
    assert len({frozenset(train.index) for train, _ in splits}) == 3
    for train, test in splits:
        assert (len(train), len(test), len({*train.index, *test.index})) == (200, 100, 300)
    with pytest.raises(dppjax.InputError, match="needs 300 rows"):
        subsampling.draw_splits(rows[:299], 3, seed=0)


def test_the_average_is_taken_after_the_root():
    study = subsampling.Study(np.array([[1.0, 0.0], [-7.0, 0.0]]), pd.DataFrame())
    assert study.root_mse()[0].tolist() == [5, 0]
    assert study.average_root_mse()[0] == 2.5


def test_published_figures_are_matched_to_settings_by_value():
    rows, truth = simulated.subsampling(0)
    rows["y"], truth["mean"] = 2 * rows.x1 - rows.x3, 2 * truth.x1 - truth.x3 + truth.x2
    truth = truth[::-1]
    studies = {"ours": subsampling.least_squares(subsampling.draw_splits(rows, 3, seed=0), truth)}
    table = {row["x1, x2, x3"]: row for row in root_mse_rows(truth, studies)}
    assert table["-1, 1, 1"]["PPMx, paper"] == 9.5
    ours = [table[setting]["ours"].value for setting in ("-1, 1, 1", "1, 0, 0", "average")]
    assert ours == pytest.approx([1, 0, 0.5], abs=1e-9)
    assert score_rows(studies)[-1]["Test error"].value == pytest.approx(0, abs=1e-9)


def test_a_report_is_rounded_in_markdown_and_exact_in_json(tmp_path):
    rows = [{"K": Estimate(np.float32(4.125), 0.0213, 1), "ok": np.True_}, {"K": Estimate(nan), "paper": 6.1}]
    Report("Title", {"seed": 0}, {"Table": rows}).write(tmp_path, "name")
    assert "| 4.1 ± 0.0 | yes | – |\n| nan | – | 6.1 |" in (tmp_path / "name.md").read_text("utf-8")
    assert json.loads((tmp_path / "name.json").read_text("utf-8"))["tables"]["Table"] == [
        {"K": {"value": 4.125, "error": 0.0213}, "ok": True},
        {"K": {"value": None, "error": None}, "paper": 6.1},
    ]
