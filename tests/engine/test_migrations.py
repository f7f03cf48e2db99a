"""Fits that released versions saved. Their files are never made again."""

from pathlib import Path

import numpy as np
import pytest

import dppjax
from dppjax.posterior.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
FIXTURES = Path(__file__).parent.parent / "fixtures"


def test_a_fit_saved_in_format_1_opens_and_continues():
    fit = dppjax.load(FIXTURES / "format-1-galaxy.nc")
    np.testing.assert_array_equal(fit.data.y, dppjax.load_galaxy())
    longer = fit.extend(5, progress=False)
    np.testing.assert_array_equal(longer.n_components[:, :10], fit.n_components)
    assert longer.n_draws == 15
    assert abs(longer.log_likelihood[:, 10:].mean() - fit.log_likelihood.mean()) < fit.log_likelihood.std()


def test_a_formula_fit_saved_in_format_1_opens():
    fit = dppjax.load(FIXTURES / "format-1-formula.nc")
    assert fit.data.x_names == ("dose", "C(site)[T.b]")
    # The data were simulated with log(y) = dose, give or take 2 according to the site.
    predicted = fit.predict({"dose": [0.0, 1.0, 1.0], "site": ["a", "a", "b"]})
    np.testing.assert_allclose(predicted, [-2, -1, 3], atol=0.3)
    assert (fit.partition() == -1).sum() == 1


def test_a_real_table_saved_in_format_2_opens():
    fit = dppjax.load(FIXTURES / "format-2-table.nc")
    np.testing.assert_array_equal(fit.data.counts, 1 + np.arange(30) % 3)
    # Odd rows were simulated about a = 6.5 and mostly "f", and even rows about a = 0.5.
    filled = fit.impute()
    np.testing.assert_allclose(filled["a"][[2, 5]], [0.5, 6.5], atol=1.5)
    assert filled["sex"][9] == "f"


def test_a_fit_with_factors_saved_in_format_3_opens_and_continues():
    fit = dppjax.load(FIXTURES / "format-3-factors.nc")
    assert fit.data.d == 60 and fit.groups().labels.tolist() == [0, 1] * 20
    longer = fit.extend(5, progress=False)
    view, every = longer._run.view, np.arange(longer.log_likelihood.size)
    pointwise = Mixture.from_run(longer._run, every).log_density(view.seen, view.x) + view.log_rest[:, None]
    np.testing.assert_allclose(pointwise.sum(axis=0), longer.log_likelihood.ravel(), atol=0.01)


def test_kinds_and_subjects_saved_in_format_4_open():
    kinds, subjects = (dppjax.load(FIXTURES / f"format-4-{name}.nc") for name in ("kinds", "subjects"))
    # Odd rows were simulated with 10 visits a month, at 8 o'clock, and even ones with 1, at midnight.
    assert [own.column for own in kinds.model.scales] == ["spend"]
    chances = kinds.groups().probabilities({"visits": [2, 20], "hour": [23.5, 8]}, {"exposure": [2, 2]})
    assert sorted(chances.argmax(axis=1)) == [0, 1] and chances.max(axis=1).min() > 0.99
    # Odd subjects rise by 1.5, weigh 3 in the survey, and are half of the sample.
    groups = subjects.groups()
    assert groups.subjects["group"].tolist() == [0, 1] * 20
    np.testing.assert_allclose(groups.draws.shares.mean(axis=0), [0.25, 0.75], atol=0.05)


# By format and model: a run that was left in warm-up or among its draws, and how its release finished it.
SLOW_KINDS = [
    "1-covariates",
    "1-independent",
    "1-several",
    "2-galaxy",
    "2-process",
    "2-table",
    "3-galaxy",
    "3-limits",
    "4-kinds",
    "4-subjects",
]
KINDS = ["1-process", *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW_KINDS)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_resumes_and_extends_under_its_own_model(kind, tmp_path):
    stopped, finished = (dppjax.load(FIXTURES / f"format-{kind}{end}.nc") for end in ("-stopped", ""))
    assert not stopped.complete
    assert stopped._run.settings.until == ("groups" if kind == "3-galaxy" else "components")
    stopped.save(tmp_path / "again.nc")
    resumed = dppjax.load(tmp_path / "again.nc").resume(progress=False)
    assert (resumed.model, resumed.n_draws) == (finished.model, finished.n_draws)
    assert resumed.hyperparameters.keys() == finished.hyperparameters.keys()
    np.testing.assert_array_equal(resumed.log_likelihood[:, : stopped.n_draws], stopped.log_likelihood)

    longer = finished.extend(100, progress=False)
    for name in finished._run.traces:
        old, again, further = (fit._run.traces[name].values for fit in (finished, resumed, longer))
        for new in (again, further[:, finished.n_draws :]):
            error = np.hypot(*(trace.mean(1).std(ddof=1) for trace in (old, new))) / np.sqrt(len(old))
            assert abs(new.mean() - old.mean()) <= 4.5 * error, name
