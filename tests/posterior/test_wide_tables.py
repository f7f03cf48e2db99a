"""A fit with factors answers in the user's columns, as the same mixture written out in those columns does."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dppjax as dj
from dppjax.cli import main
from dppjax.model.defaults import resolve
from dppjax.model.factors import view_for
from tests.synthetic import with_data, with_draws

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
N, D = 150, 24
GROUP = np.arange(N) % 3
LENGTHS = {"n_chains": 4, "n_warmup": 200, "n_draws": 50, "capacity": 8, "progress": False}


def table(d=D, seed=0):
    y = np.random.default_rng(seed).normal(size=(N, d))
    y[:, :9] += 5 * (GROUP[:, None] == np.arange(9) % 3)
    return pd.DataFrame(100 + y * np.linspace(1, 30, d)).add_prefix("gene")


def same_groups(labels):
    return len(set(zip(labels, GROUP, strict=True))) == len(set(labels)) == 3


@pytest.fixture(scope="module")
def fit():
    return dj.run_chains(0, table(), **LENGTHS)


@pytest.fixture(scope="module")
def written_out(fit):
    """The same draws as a mixture with no factors, from the formulas in docs/wide-tables.md."""
    run, own = fit._run, fit._run.view.projection
    pulls = own.noise[:, None] ** 2 * own.weights
    rest = np.diag(own.noise**2) - pulls @ np.linalg.solve(own.weights.T @ pulls, pulls.T)
    run = with_draws(
        with_data(run, fit.data),
        locations=own.means + run.draws.parameters["locations"] @ own.loadings.T,
        covariances=own.loadings @ run.draws.parameters["covariances"] @ own.loadings.T + rest,
        slopes=run.draws.parameters["slopes"] @ own.loadings.T,
    )
    return dj.Fit(replace(run, model=resolve(dj.Model(), run.view)))


def test_it_finds_the_groups_and_their_columns(fit):
    groups = fit.groups()
    assert fit.model.factors == 2 and fit.data.d == D and same_groups(groups.labels)
    assert set(groups.ranking.index[:9]) == {f"gene{j}" for j in range(9)}
    assert groups.ranking["information"].iloc[9] < 0.1 < 0.4 < groups.ranking["information"].iloc[8]
    assert same_groups(groups.probabilities(table(seed=1)).argmax(axis=1))
    assert same_groups(groups.probabilities(table(seed=1).iloc[:, :8]).argmax(axis=1))
    assert same_groups(fit.cluster_probabilities(table(seed=1), loss="vi").argmax(axis=1))
    assert "2 factors of gene0, gene1, gene2 and 21 more" in str(fit.summary())


def test_the_groups_means_are_their_rows_with_the_errors_of_a_mean(fit):
    groups, n_draws = fit.groups(), len(fit.groups().draws.means)
    rows = table().groupby(groups.labels)
    errors = rows.sem().to_numpy()
    assert np.abs((groups.draws.means.mean(0) - rows.mean().to_numpy()) / errors).max() < 4.5 / np.sqrt(
        n_draws
    )
    np.testing.assert_allclose(groups.draws.means.std(0) / errors, 1, atol=4.5 / np.sqrt(2 * n_draws))
    np.testing.assert_allclose(groups.table["sd gene20"], rows.std()["gene20"], rtol=0.05)
    np.testing.assert_allclose(
        fit.clusters("vi")["mean gene20"].sort_values(), np.sort(rows.mean()["gene20"])
    )


def test_a_telling_column_removes_what_it_should(fit):
    """One that marks a third of the rows leaves them no doubt, and the rest a choice of two."""
    found = fit.groups().ranking["information"].iloc[:9]
    np.testing.assert_allclose(found, 1 - 2 / 3 * np.log(2) / np.log(3), atol=0.15)  # a bin may span the gap


def test_densities_and_predictions(fit, written_out):
    new, every = table(seed=1).iloc[:20], {"max_draws": 200}
    for answer in (
        lambda own: own.log_predictive_density(new, **every),
        lambda own: own.density(columns="gene3", **every).upper,
        lambda own: own.density(new.iloc[:, :3], columns=[0, 1, 2], **every).mean,
        lambda own: own.predict(**every),
        lambda own: own.predict_quantiles(**every),
        lambda own: own.squared_error("component", **every),
        lambda own: own.components.covariances,
        lambda own: own.components.locations,
    ):
        np.testing.assert_allclose(answer(fit), answer(written_out), rtol=1e-5)
    pointwise = written_out.to_arviz()["log_likelihood"]["y"]
    np.testing.assert_allclose(fit.log_likelihood, pointwise.sum("row"), atol=0.01)


def test_blanks_in_new_rows(fit, written_out):
    new = (
        table(seed=1)
        .iloc[:12]
        .mask(np.random.default_rng(0).random((12, D)) < np.linspace(0, 0.9, 12)[:, None])
    )
    np.testing.assert_allclose(
        fit.log_predictive_density(new), written_out.log_predictive_density(new), atol=2e-3
    )
    expected, sds = written_out.impute_interval(new, level=0.5), table().std()
    # Sampled from 1,000 copies, so a quartile has an error of 4% of the cell's sd.
    for found, own in zip(fit.impute_interval(new, level=0.5), expected, strict=True):
        assert ((found - own).abs() / sds).max().max() < 0.2
    assert ((fit.impute(new) - written_out.impute(new)).abs() / sds).max().max() < 0.05
    drawn = fit.impute_draws(0, new, n_draws=400)
    is_below = (drawn.to_numpy().reshape(400, 12, D) < expected[0].to_numpy())[:, new.isna()]
    assert np.abs(is_below.mean(axis=0) - 0.25).max() < 4.5 * np.sqrt(0.25 * 0.75 / 400)
    assert fit.impute(new).where(new.notna()).equals(new)


def test_new_rows_are_drawn_from_the_predictive_law(fit):
    drawn, n = fit.predict_draws(0, n_draws=20_000), 20_000
    is_below = drawn[:, None] < fit.predict_quantiles(probabilities=[0.25, 0.9])
    np.testing.assert_allclose(is_below.mean(axis=0) - [[0.25], [0.9]], 0, atol=4.5 * np.sqrt(0.19 / n))
    check = fit.predictive_check().xs("sd", level="statistic")
    np.testing.assert_allclose(check["expected"], drawn.std(axis=0), rtol=0.04)


def test_scores_of_the_rows_that_chose_the_factors_are_refused(fit, written_out):
    compared = dj.compare({"plain": written_out, "factors": fit})
    for answer in (fit.lpml, fit.waic, fit.lppd, compared.plot, lambda: compared.stack):
        with pytest.raises(dj.InputError, match="call log_predictive_density"):
            answer()
    assert compared.table["lpml"].isna().all() and compared.table["groups"]["factors"] == 3
    assert "no LPML" in str(compared) and "log_likelihood" not in fit.to_arviz()


def test_the_search_for_factors_counts_towards_max_seconds(monkeypatch):
    now, left = [0.0], []

    def slow_search(model, data, max_seconds):
        now[0] += 3
        return view_for(model, data)

    monkeypatch.setattr("dppjax.engine.clock.time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr("dppjax.api.view_for", slow_search)
    monkeypatch.setattr("dppjax.api.fits_from", lambda *given: [left.append(given[3].seconds_left)])
    dj.run_chains(0, table(), max_seconds=4)
    dj.run_replicates(0, [table()] * 2, max_seconds=10)
    assert left == [1, 4]


def test_the_chains_are_those_of_the_scores_as_a_table(fit):
    plain = dj.run_chains(0, fit.factors.scores, **LENGTHS)
    np.testing.assert_array_equal(
        plain._run.draws.parameters["locations"], fit._run.draws.parameters["locations"]
    )


def test_the_factors(fit):
    factors = fit.factors
    np.testing.assert_allclose(factors.transform(table()), factors.scores)
    residuals = table() - table().mean() - factors.scores @ factors.loadings.iloc[:, :2].to_numpy().T
    np.testing.assert_allclose(factors.loadings["residual sd"], residuals.std(), rtol=0.03)
    assert repr(factors) == "2 factors of 24 columns"


def test_it_is_saved_pickled_and_stated_again(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    longer = fit.extend(10, progress=False)
    for copy in (dj.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == fit.model and copy.data.y_names == fit.data.y_names
        np.testing.assert_array_equal(copy.extend(10, progress=False).log_likelihood, longer.log_likelihood)
    again = dj.run_chains(0, table(), model=fit.model, **LENGTHS)
    np.testing.assert_array_equal(again.log_likelihood, fit.log_likelihood)


def test_more_columns_than_rows_with_a_constant_a_copy_and_blanks():
    y = table(400).assign(flat=3.0, copy=lambda own: 2 * own["gene0"])
    blanked = y.mask(np.random.default_rng(0).random(y.shape) < 0.02)
    fit = dj.run_chains(0, dj.Data(blanked, missing="marginalize"), **LENGTHS)
    groups, filled = fit.groups(), fit.impute()
    assert same_groups(groups.labels) and groups.ranking.loc["flat", "information"] < 1e-6
    assert (filled["flat"] == 3).all() and (fit.predict_quantiles()[:, -2] == 3).all()
    assert (((filled - y) / y.std()).iloc[:, :9] ** 2).sum().sum() / blanked.iloc[
        :, :9
    ].isna().sum().sum() < 0.5
    assert np.isfinite(groups.table).all().all() and "blank cells" in str(fit)
    assert fit.components.covariances.shape[-1] == fit.model.factors
    for call, message in (
        (lambda: fit.density(columns="flat"), "constant"),
        (fit.density, "takes 50 columns"),
    ):
        with pytest.raises(dj.InputError, match=message):
            call()
    plt.close(fit.plot())


@pytest.mark.slow
def test_covariates_categories_and_a_row_that_is_mostly_blank():
    dose = np.random.default_rng(2).normal(size=N)
    y = table().add(np.outer(dose, np.linspace(1, 30, D) * (np.arange(D) >= 12))).assign(kind=GROUP == 0)
    y.iloc[0, 1:D] = np.nan
    data = dj.Data(y, {"dose": dose}, categorical="kind", missing="marginalize")
    fit = dj.run_chains(0, data, model=dj.Model(slopes=dj.Slopes()), **LENGTHS)
    groups = fit.groups()
    assert same_groups(groups.labels) and set(groups.ranking.index[:10]) == {"kind", *y.columns[:9]}
    np.testing.assert_allclose(groups.table["slope gene23 on dose"], 30, atol=9)  # 3.5 errors of the loading
    np.testing.assert_allclose(np.diff(fit.predict({"dose": [0, 1]}), axis=0)[0, -1], 30, atol=9)
    assert fit.clusters("vi").filter(like="slope").shape[1] == D and fit.impute().notna().all().all()
    assert list(fit.predict_draws(0, {"dose": [0]}, 5, frame=True)) == list(y)
    assert len(fit.predictive_check()) == 9 * D + 2
    for plot in (fit.plot, fit.plot_conditional, fit.plot_quantiles, fit.plot_categories):
        plot()
    plt.close("all")


def test_plots(fit):
    ax = fit.plot_clusters()
    points = ax.collections[0].get_offsets().data
    means = np.array([points[own == GROUP].mean(axis=0) for own in range(3)])
    assert ax.get_xlabel() == "first discriminant" and (means[GROUP] - points).std() < 0.2 * points.std()
    names = [label.get_text() for label in fit.plot_heatmap(["gene4", "gene1"]).get_yticklabels()]
    assert names == ["gene4", "gene1"] and fit.plot_heatmap().images[0].get_array().shape == (D, N)
    assert fit.plot_clusters("gene0", "gene1").get_xlabel() == "gene0"
    for plot in (
        fit.plot_pairs,
        fit.plot_profiles,
        fit.plot_check,
        fit.plot_pair_correlation,
        fit.plot_spectrum,
    ):
        plot()
    plt.close("all")


@pytest.mark.slow
def test_the_estimator():
    rows = table(60).assign(flat=1.0)
    options = {name: value for name, value in LENGTHS.items() if name != "progress"}
    estimator = dj.RepulsiveMixture(random_state=0, **options).fit(rows)
    assert same_groups(estimator.labels_) and same_groups(estimator.predict(table(60, 1).assign(flat=1.0)))
    np.testing.assert_allclose(estimator.covariances_[0], rows[estimator.labels_ == 0].cov(ddof=0), atol=1e-9)
    assert estimator.sample(5)[0].shape == (5, 61) and np.isfinite(estimator.score(rows))


def test_the_command_line(tmp_path, capsys):
    source, out = tmp_path / "genes.csv", tmp_path / "out"
    table(600).assign(patient=[f"p{i}" for i in range(N)]).to_csv(source, index=False)
    lengths = ["--chains", "4", "--warmup", "200", "--draws", "50", "--capacity", "8", "--quiet"]
    main(["fit", str(source), "--all-except", "patient", "--factors", "2", "--out", str(out), *lengths])
    assert same_groups(pd.read_csv(out / "rows.csv")["group"])
    assert "mean gene599 upper" in pd.read_csv(out / "groups.csv")
    main(["predict", str(out), str(source), "--out", str(tmp_path / "new.csv")])
    assert same_groups(pd.read_csv(tmp_path / "new.csv")["group"])
    capsys.readouterr()
    assert main(["fit", str(source), "--all-except", "patient", "--factors", "0", "--out", str(out / "no")])
    assert "Leave out --factors 0" in capsys.readouterr().err
