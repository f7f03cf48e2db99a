"""A fit in words and tables."""

import re
from dataclasses import replace

import numpy as np
import pytest

from dppjax import ConvergenceWarning, Data, Fit
from tests.synthetic import KINDS, in_warmup, make_run, small_run, with_draws

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning:dppjax", "error::dppjax.errors.DppjaxWarning"),
    pytest.mark.usefixtures("no_subsamples"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_summary_holds_the_answers_and_fits_a_terminal(kind):
    fit = Fit(make_run(kind, n_chains=4, n_draws=100))
    text, posterior = repr(fit.summary(full=True)), fit.posterior_clusters()
    assert f"{posterior.mean:.3f} ± {posterior.mean_error:.3f}" in text
    assert f"WAIC {fit.waic():.1f}" in text
    assert "Every check passes" in text
    prior = re.findall(r"^  (?:[<>] )?\d+ +(\d\.\d+)", text.split("Number of")[1].split("mean")[0], re.M)
    assert sum(map(float, prior)) == pytest.approx(1, abs=0.005)
    assert ("Dirichlet process mixture" in text) == (kind == "process")
    assert ("given age, dose" in text) == bool(fit.data.x_names)
    assert max(map(len, text.splitlines())) <= 100


def test_cautions_appear_in_the_repr():
    run = make_run(n_chains=4, n_draws=100)
    assert "Every convergence check passes" in repr(Fit(run))
    assert "INCOMPLETE: 40 of 200 sweeps" in repr(Fit(in_warmup(run)))
    assert "CAPACITY REACHED" in repr(Fit(replace(run, capacity_reached=True)))
    assert "NOT CONVERGED" in repr(Fit(with_draws(run, n_clusters=np.indices((4, 100))[0] + 1)))


def test_notebooks_show_names_as_text():
    fit = Fit(make_run(data=Data({"<i>$a$": small_run("plain").view.data.y})))
    for shown in (fit, fit.summary(full=True)):
        assert "&lt;i&gt;<span>$</span>a" in shown._repr_html_()
        assert "<i>" not in shown._repr_html_()
    with pytest.warns(ConvergenceWarning):
        posterior = fit.posterior_k()
    for shown in (fit.summary(full=True), fit.diagnostics(), posterior):
        assert "<table>" in shown._repr_html_()
