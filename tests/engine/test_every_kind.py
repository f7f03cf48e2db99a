"""A short fit with every kind of part and of data. `tests/exactness` checks their posteriors."""

import numpy as np
import pandas as pd
import pytest

import dppjax as dj
from dppjax.api import _problem
from dppjax.parts.roles import Part

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
GROUP = np.arange(60) % 2


def table(d):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(60, d)) + 12 * GROUP[:, None]).add_prefix("y")


def messy():
    frame = table(2).mask(np.arange(120).reshape(60, 2) % 13 == 0)
    frame["kind"] = np.where(GROUP ^ (np.arange(60) % 7 == 0), "m", "f")
    x = {"dose": np.random.default_rng(1).normal(size=60)}
    return dj.Data(frame, x, missing="marginalize", categorical="kind", counts=1 + np.arange(60) % 3)


CASES = {
    "blanks, categories, counts and covariates": (messy(), dj.Model(), "float32"),
    "limits, a rating and heavy tails": (
        dj.Data(table(3).round({"y2": 0}), floor={"y0": -0.5}, ceiling={"y1": 12}, ordinal="y2"),
        dj.Model(family=dj.StudentT()),
        "float32",
    ),
    "errors": (dj.Data(table(1), errors=0.2 + GROUP / 2), dj.Model(), "float32"),
    "latent classes": (
        dj.Data((table(8) > 6) ^ (np.arange(480).reshape(60, 8) % 13 == 0), categorical=range(8)),
        dj.Model(),
        "float32",
    ),
    "a tabulated DPP, diagonal, in float64": (
        dj.Data(table(2)),
        dj.Model(locations=dj.WhittleMatern(0.1, 2), covariance="diagonal"),
        "float64",
    ),
    "counts and angles": (
        dj.Data(
            table(1).assign(visits=1 + 40 * GROUP + np.arange(60) % 5, hour=(table(2)["y1"] - 0.5) % 24),
            kinds={"visits": "count", "hour": "angle:24"},
        ),
        dj.Model(),
        "float32",
    ),
    "subjects": (
        dj.Data(table(1), subject=2 * (np.arange(60) // 6) + GROUP, random=True),
        dj.Model(),
        "float32",
    ),
    "a Dirichlet process in many columns": (
        dj.Data(table(7)),
        dj.Model(weights=dj.DirichletProcess(), variance=dj.InverseGamma(10, 10)),
        "float32",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_finds_the_groups_and_goes_on_after_saving(case, tmp_path):
    data, model, dtype = CASES[case]
    options = {"n_chains": 2, "n_warmup": 200, "n_draws": 20, "capacity": 8, "dtype": dtype}
    dj.run_chains(0, data, model=model, progress=False, **options).save(tmp_path / "fit.nc")
    fit = dj.load(tmp_path / "fit.nc").extend(20, progress=False)
    assert fit.log_likelihood.shape == (2, 40) and np.isfinite(fit.log_likelihood).all()
    np.testing.assert_array_equal(fit.groups().labels, GROUP)
    if data.d:
        assert (np.abs(fit.impute()["y0"] - 12 * GROUP) < 4).all()


def test_no_kind_of_part_is_left_out():
    def kinds(role):
        own = [kind for kind in role.__subclasses__() if kind.__module__.startswith("dppjax.")]
        return {*own}.union(*map(kinds, own))

    targets = [_problem(data, model, dtype).target for data, model, dtype in CASES.values()]
    parts = [part for target in targets for part in (*target.parts, *target.family.blocks)]
    used = {kind for part in parts for kind in type(part).__mro__}
    assert kinds(Part) <= used


@pytest.mark.slow
def test_a_replicate_goes_on_alone_with_its_latent_values():
    """In the batch it was padded to the rows, and the censored columns, of a larger table."""
    small, large = dj.Data(table(2)[:20], floor={"y0": 0}), dj.Data(table(2), floor=0)
    options = {"n_chains": 2, "n_warmup": 100, "n_draws": 20, "capacity": 8, "progress": False}
    fit = dj.run_replicates(0, [small, large], **options)[0]
    longer = fit.extend(20, progress=False)
    assert longer._run.state["observation.offsets"].shape != fit._run.state["observation.offsets"].shape
    np.testing.assert_array_equal(longer.groups().labels, GROUP[:20])
