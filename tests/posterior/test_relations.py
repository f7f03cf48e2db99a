"""What reviewers ask of groups: outcomes, odds, entropy, residuals, survey weights and unusual rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dppjax as dj
from tests.exactness.fitting import run

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
N, GAP = 3000, 1.7
TWO, LENGTHS = (
    dj.Model(n_components=2, covariance="diagonal"),
    {"n_chains": 4, "n_warmup": 200, "n_draws": 100},
)


def profiles(generator, truth):
    return generator.normal(size=(len(truth), 2)) + GAP * truth[:, None]


@pytest.fixture(scope="module")
def study():
    generator = np.random.default_rng(0)
    age = generator.normal(50, 2, N)
    truth = 1 * (generator.random(N) < special.expit(np.log(2) * (age - 50)))
    frame = pd.DataFrame(profiles(generator, truth), columns=["a", "b"])
    frame = frame.assign(age=age, truth=truth, cost=generator.exponential(1 + truth))
    return frame, run(frame[["a", "b"]], TWO, **LENGTHS)


def test_an_outcome_is_corrected_for_uncertain_labels(study):
    frame, fit = study
    groups = fit.groups()
    found = groups.outcome(frame["cost"].mask(frame.index % 10 == 0))
    gaps = np.diff(found.draws)[:, 0]
    assert found.draws.shape == groups.draws.shares.shape and 0.05 < gaps.std() < 0.1
    assert gaps.mean() == pytest.approx(1, abs=3 * gaps.std())
    assert found.table.loc["1 - 0", ["estimate", "probability"]].tolist() == pytest.approx([gaps.mean(), 1])
    # The truth itself has the gap 1, which the labels understate.
    assert np.diff(frame.groupby(groups.labels)["truth"].mean())[0] < 0.85
    assert groups.outcome(frame["truth"]).table["estimate"]["1 - 0"] == pytest.approx(1, abs=0.05)
    assert groups.outcome(frame["truth"]).table[["lower", "upper"]][:2].stack().between(0, 1).all()
    shares = groups.outcome(np.where(frame["cost"] > 1, "high", "low"))
    np.testing.assert_allclose(shares.draws[..., 0].mean(0), np.exp([-1, -0.5]), atol=0.05)
    assert shares.levels == ("high", "low") and shares.plot() and found.plot() and "1 - 0" in repr(shares)


def test_an_odds_ratio_holds_for_a_covariate_that_the_fit_never_saw(study):
    frame, fit = study
    x = frame[["age"]].assign(site=np.where(frame.index % 2, "north", "south"))
    found = fit.groups(level=0.997).odds_ratios(x)
    assert found["lower"]["age", 1] < 2 < found["upper"]["age", 1] < 1.4 * found["lower"]["age", 1]
    assert found["lower"]["site[T.south]", 1] < 1 < found["upper"]["site[T.south]", 1]
    turned = fit.groups(level=0.997).odds_ratios(x, reference=1)
    np.testing.assert_allclose(turned["odds ratio"], 1 / found["odds ratio"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda groups, frame: groups.outcome(frame["cost"][1:]), "2,999 rows"),
        (lambda groups, frame: groups.outcome(frame["cost"][::-1]), "order"),
        (lambda groups, frame: groups.outcome(frame[["cost", "age"]]), "one outcome"),
        (lambda groups, frame: groups.odds_ratios(), "No covariate"),
        (lambda groups, frame: groups.odds_ratios(frame["age"], 2), "reference"),
        (lambda groups, frame: dj.Data(frame["a"], weights=frame["truth"]), "weights is missing, 0"),
    ],
)
def test_what_does_not_line_up_is_refused(study, ask, message):
    with pytest.raises(dj.InputError, match=message):
        ask(study[1].groups(), study[0])


def test_entropy_and_mean_probabilities_follow_their_definitions(study):
    frame, fit = study
    groups = fit.groups()
    chances = groups.probabilities(frame)
    assert groups.entropy == pytest.approx(1 - stats.entropy(chances, axis=1, base=2).mean())
    np.testing.assert_allclose(groups.mean_probabilities, pd.DataFrame(chances).groupby(groups.labels).mean())
    assert 0.55 < groups.entropy < 0.7


def test_survey_weights_give_the_populations_shares_with_wider_intervals(study, tmp_path):
    frame, plain = study
    weights = np.where(frame["truth"], 1, 4)
    fit = run(dj.Data(frame[["a", "b"]], weights=weights), TWO, **LENGTHS)
    shares, expected = fit.groups().draws.shares[:, 1], np.average(frame["truth"], weights=weights)
    assert shares.mean() == pytest.approx(expected, abs=3 * shares.std()) and 0.008 < shares.std() < 0.025
    np.testing.assert_allclose(fit.predict(), np.average(frame[["a", "b"]], 0, weights), atol=0.02)
    assert fit.groups().labels.mean() < plain.groups().labels.mean() - 0.05
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(dj.load(tmp_path / "fit.nc").groups().draws.shares[:, 1], shares)


def test_new_rows_from_the_fitted_law_have_uniform_shares_and_a_wild_cell_is_blamed(study):
    frame, fit = study
    new = fit.predict_draws(1, n_draws=1000, frame=True)
    new.iloc[::3, 0] = np.nan
    assert stats.kstest(fit.unusual(new)["share"], "uniform").pvalue > 0.001
    found = fit.unusual({"a": [0, 9, 0.8], "b": [-7, 2, 0.8]})
    assert (
        found["column"][:2].tolist() == ["b", "a"]
        and found["share"][:2].max() < 0.001 < 0.5 < found["share"][2]
    )
    assert fit.unusual().index.equals(frame.index)


@pytest.mark.slow
def test_the_table_over_k_and_the_residuals_show_what_classes_leave_out():
    generator, truth = np.random.default_rng(0), np.arange(600) % 2
    items = pd.DataFrame(
        1 * (generator.random((600, 6)) < 0.15 + 0.7 * truth[:, None]), columns=list("abcdef")
    )
    fits = dj.run_each_k(0, items, range(1, 4), n_draws=100, n_chains=4, progress=False)
    table = dj.compare(fits).table.sort_index()
    assert table["groups"].tolist() == [1, 2, 3] and table["lpml"]["K=2"] > table["lpml"]["K=1"] + 100
    assert table["entropy"]["K=2"] > 0.8 and table["smallest_share"]["K=2"] == pytest.approx(0.5, abs=0.05)

    items["f"] = items["f"].where(generator.random(600) < 0.5, items["e"])
    check = dj.run_each_k(0, items, [2], n_draws=100, n_chains=4, progress=False)["K=2"].predictive_check()
    residuals = check.xs("residual", level="statistic")
    assert residuals.index[0] == "e & f" and residuals["p"].iloc[0] < 0.05 < residuals["p"].median()
