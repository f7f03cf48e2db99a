"""The bound that spares most components their integral is a bound, and changes no answer."""

import numpy as np
import pytest

import dppjax as dj
from dppjax.posterior import thinning
from dppjax.posterior.arrays import log_sum
from dppjax.posterior.laws import intervals
from dppjax.posterior.mixture import Mixture
from tests.posterior.test_hidden import TAILS, known_fit

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning", "ignore::dppjax.DataWarning")


@TAILS
def test_only_negligible_terms_are_bounds(df, monkeypatch):
    generator = np.random.default_rng(0)
    y = 3 * generator.normal(size=(200, 3))
    y[generator.random(y.shape) < 0.15] = np.nan
    run = known_fit(df, y.clip(-1, 2), floor=-1, ceiling=2)._run
    mixture, seen, x = Mixture.from_run(run, np.arange(2)), run.view.seen, run.view.x
    mixture.laws[0].parameters["locations"] *= [1, 60 if df else 3]

    found = mixture.log_joint(seen, x, 64)
    monkeypatch.setattr(intervals, "NEGLIGIBLE", np.inf)
    exact = mixture.log_joint(seen, x, 64)
    is_bound = ~np.isclose(found, exact, rtol=0, atol=1e-4)
    assert is_bound.sum() > 20 and (found > exact)[is_bound].all()
    np.testing.assert_allclose(log_sum(found), log_sum(exact), rtol=0, atol=1e-4)

    rows = run.view.observed.is_interval.any(axis=1)
    at_rows = mixture.laws[0].at_rows(mixture.observed(seen[rows]), x[rows])
    slack = intervals.log_bounds(at_rows.by_component()) - at_rows.log_terms(np.zeros((1, 1, 1)), 64)
    assert slack.min() > -0.03  # the error of the quadrature


def test_a_summary_leaves_out_scores_that_would_be_slow(monkeypatch):
    fit = known_fit(floor=-1)
    assert "LPML -" in str(fit.summary(full=True))
    monkeypatch.setattr(thinning, "_SLOW_TERMS", 1)
    text = str(dj.Fit(fit._run).summary(full=True))
    assert "LPML" not in text and "fit.lpml()" in text
