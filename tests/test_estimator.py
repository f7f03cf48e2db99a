"""`RepulsiveMixture` among scikit-learn's tools."""

import copy
import pickle
import subprocess
import sys
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import dppjax
from dppjax import RepulsiveMixture

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning")
TRUTH = np.arange(90) % 2
X = (10 * TRUTH + np.random.default_rng(0).normal(size=90))[:, None]
SHORT = {"n_warmup": 100, "n_draws": 50, "random_state": 0}  # the shapes of the galaxy fit, which is compiled


@pytest.fixture(scope="module")
def fitted():
    return RepulsiveMixture(**SHORT).fit(pd.DataFrame(X, columns=["mass"]))


def test_the_package_imports_without_scikit_learn():
    code = "import sys, dppjax; dppjax.run_chains, dppjax.Fit; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_it_gives_the_answers_of_its_fit(fitted):
    fit = dppjax.run_chains(0, X, n_warmup=100, n_draws=50, progress=False)
    assert_array_equal(fitted.fit_.log_likelihood, fit.log_likelihood)
    assert fitted.fit_.data.y_names == ("mass",)
    for labels in (fitted.labels_, fitted.predict(X), fit.groups().labels):
        assert_array_equal(labels, TRUTH)
    assert_allclose(fitted.means_[:, 0], [X[::2].mean(), X[1::2].mean()])
    assert fitted.score(X) == pytest.approx(fit.log_predictive_density(X).mean())
    rows, groups = fitted.sample(400)
    assert np.mean(groups == (rows[:, 0] > 5)) > 0.98
    assert abs(groups.mean() - 0.5) < 4 * 0.025


def test_it_takes_a_number_of_groups():
    one = RepulsiveMixture(n_groups=1, **SHORT).fit(X)
    assert one.n_groups_ == 1 and one.predict_proba(X).shape == (90, 1)


@pytest.mark.slow
def test_it_holds_a_number_of_components():
    three = RepulsiveMixture(n_components=3, **SHORT).fit(X)
    assert (three.fit_.n_components == 3).all() and three.n_groups_ == 3


@pytest.mark.slow
def test_it_takes_kinds():
    visits = pd.DataFrame({"visits": np.random.default_rng(0).poisson(1 + 60 * TRUTH)})
    found = RepulsiveMixture(kinds={"visits": "count"}, **SHORT).fit(visits)
    assert len(set(zip(found.predict(visits), TRUTH, strict=True))) == found.n_groups_ == 2
    assert np.exp(found.score_samples(pd.DataFrame({"visits": range(3000)}))).sum() == pytest.approx(
        1, abs=0.01
    )


def test_it_survives_pickle_and_joblib(fitted, tmp_path):
    rows = pd.DataFrame({"mass": [1.0, 5.0]})
    joblib.dump(fitted, tmp_path / "model")
    for again in (pickle.loads(pickle.dumps(fitted)), joblib.load(tmp_path / "model")):
        np.testing.assert_allclose(again.predict_proba(rows), fitted.predict_proba(rows), rtol=1e-12)


def test_whole_weights_are_counts():
    weights = 1 + 2 * TRUTH
    found = RepulsiveMixture(**SHORT).fit(X, sample_weight=1.0 * weights)
    assert_array_equal(found.fit_.data.counts, weights)
    assert_allclose(found.weights_, [0.25, 0.75])
    assert found.score(X, sample_weight=weights) == pytest.approx(found.score(X.repeat(weights, 0)))


@pytest.mark.parametrize(("weight", "fault"), [(0.5, "fractional"), (-1, "negative"), (0, "zero")])
def test_other_weights_are_refused(weight, fault):
    with pytest.raises(dppjax.InputError, match=f"sample_weight is {fault}"):
        RepulsiveMixture().fit_predict(X, sample_weight=np.full(90, weight))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_constant_column_changes_nothing(fitted):
    wide = np.column_stack([np.full(90, 7.0), X])
    found = RepulsiveMixture(**SHORT).fit(wide)
    assert_array_equal(found.predict_proba(wide), fitted.predict_proba(X))
    assert_allclose(found.means_, np.column_stack([[7, 7], fitted.means_]))
    assert_allclose(found.covariances_, np.pad(fitted.covariances_, [(0, 0), (1, 0), (1, 0)]), atol=1e-12)
    assert (found.sample(5)[0][:, 0] == 7).all()
    with pytest.raises(dppjax.InputError, match="constant"):
        RepulsiveMixture().fit(wide[:, :1])


def test_a_wholly_blank_row_has_no_group():
    rows, estimator = np.vstack([X, [np.nan]]), RepulsiveMixture(missing="marginalize", **SHORT)
    for labels in (estimator.fit_predict(rows), estimator.predict(rows)):
        assert_array_equal(labels, [*TRUTH, -1])


@pytest.mark.slow
def test_pipelines_and_searches_run_in_parallel():
    pipeline = make_pipeline(StandardScaler(), RepulsiveMixture(**SHORT))
    scores = cross_val_score(pipeline, X, cv=5, n_jobs=2)
    assert_allclose(scores, np.log(X.std() / 2) - np.log(2 * np.pi * np.e) / 2, atol=0.5)
    models = [dppjax.Model(variance=dppjax.InverseGamma(100, 100)), None]
    search = GridSearchCV(pipeline, {"repulsivemixture__model": models}, cv=5, n_jobs=2).fit(X)
    assert search.best_index_ == 1
    assert_array_equal(search.predict(X), TRUTH)


# Few slots and independent locations keep each compilation short.
CHEAP = dppjax.Model(locations=dppjax.IndependentNormal())
# It asks for equal draws from rows in another order. tests/exactness shows that the posterior is the same.
SAME_DRAWS = {"check_sample_weight_equivalence_on_dense_data": "the answers differ by Monte Carlo error"}


@pytest.mark.slow
@parametrize_with_checks(
    [RepulsiveMixture(model=CHEAP, n_chains=2, n_warmup=20, n_draws=10, capacity=4)],
    expected_failed_checks=lambda _: SAME_DRAWS,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_worker_that_would_claim_the_card_is_refused(monkeypatch):
    monkeypatch.setattr("dppjax.numerics.platform.local_devices", lambda: [SimpleNamespace(platform="gpu")])
    monkeypatch.setattr("multiprocessing.parent_process", object)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    with pytest.raises(dppjax.InputError, match="Leave n_jobs out"):
        RepulsiveMixture().fit(np.ones((1, 1)))
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with pytest.raises(ValueError, match="minimum of 2"):  # the next check
        RepulsiveMixture().fit(np.ones((1, 1)))


def test_a_fit_that_fails_leaves_the_estimator_unfitted(fitted):
    for estimator in (RepulsiveMixture(), copy.copy(fitted)):
        with pytest.raises(dppjax.InputError, match="constant"):
            estimator.fit(np.ones((9, 1)))
        with pytest.raises(exceptions.NotFittedError):
            check_is_fitted(estimator)


@pytest.mark.parametrize("kind", [exceptions.ConvergenceWarning, dppjax.ConvergenceWarning])
def test_either_librarys_filter_catches_a_failed_check(kind):
    with warnings.catch_warnings(action="error", category=kind), pytest.raises(kind):
        RepulsiveMixture(**SHORT | {"n_draws": 3}).fit(X)
