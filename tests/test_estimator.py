"""`RepulsiveMixture` among scikit-learn's tools."""

import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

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


def test_it_survives_pickle_and_joblib(fitted, tmp_path):
    rows = pd.DataFrame({"mass": [1.0, 5.0]})
    joblib.dump(fitted, tmp_path / "model")
    for again in (pickle.loads(pickle.dumps(fitted)), joblib.load(tmp_path / "model")):
        assert_array_equal(again.predict_proba(rows), fitted.predict_proba(rows))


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


@pytest.mark.slow
@parametrize_with_checks([RepulsiveMixture(model=CHEAP, n_chains=2, n_warmup=20, n_draws=10, capacity=4)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
