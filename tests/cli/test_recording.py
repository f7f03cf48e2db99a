"""Limits, ratings, errors, heavy tails and latent classes from the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import dppjax
from dppjax.cli import fit as command
from dppjax.cli import main
from dppjax.data import View
from tests.synthetic import make_run

TEXT = "a,b,limit,score,yes\n<0.5,1,2,1,n\n1.5,4,3,2,y\n2.5,9,3,3,y\n0.1,7,8,3,n\n"


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """The data and the model that `dppjax fit` would sample."""

    def asked(*options):
        found = []
        monkeypatch.setattr(
            command, "sample_into", lambda *given: found.extend([given[2], given[4].keywords["model"]])
        )
        (tmp_path / "lab.csv").write_text(TEXT)
        return (
            found
            if main(["fit", str(tmp_path / "lab.csv"), "--out", str(tmp_path / "out"), *options]) == 0
            else None
        )

    return asked


@pytest.mark.parametrize("columns", [["--response", "a", "b"], ["--formula", "a + b + score ~ 1"]])
@pytest.mark.parametrize("floor", [["a=0.2", "b=limit"], ["0.2", "limit"]])
def test_limits_may_be_numbers_or_columns(asked, columns, floor):
    data, model = asked(
        *columns, "--ordinal", "score", "--floor", *floor, "--family", "student-t", "--df", "4"
    )
    np.testing.assert_array_equal(data.y[:, :2], [[0.5, 2], [1.5, 4], [2.5, 9], [0.2, 8]])
    np.testing.assert_array_equal(
        View.of(data).observed.is_interval, [[1, 1, 1], [0, 0, 1], [0, 0, 1], [1, 1, 1]]
    )
    assert model.family == dppjax.StudentT(4)


def test_errors_and_classes(asked):
    np.testing.assert_array_equal(
        View.of(asked("--response", "b", "--errors", "limit")[0]).observed.errors.ravel(), [4, 9, 9, 64]
    )
    data, model = asked("--categorical", "score", "yes", "--covariates", "b", "--components", "1", "5")
    assert (data.d, model.slopes, model.locations.n_components) == (0, None, dppjax.Uniform(1, 5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--floor", "1", "2", "3"], "one for each of the 2 numeric"),
        (["--df", "3"], "--df needs --family student-t"),
    ],
)
def test_a_wrong_option_is_explained(asked, options, message, capsys):
    assert asked("--response", "a", "b", *options) is None
    assert message in capsys.readouterr().err


def test_new_rows_bring_their_errors(tmp_path, capsys):
    fit = dppjax.Fit(make_run("plain"))
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "new.csv").write_text("height,se\n30,0\n30,20\n")
    assert main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv"), "--errors", "se"]) == 0
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert rows.log_density[0] < -20 < rows.log_density[1]
    assert rows.height_filled[0] == 30 and 10 < rows.height_filled[1] < 16


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [["--response", "a", "b", "--ordinal", "score"], ["--categorical", "score", "yes"]]
)
def test_the_folder_is_written_and_resumed(options, tmp_path):
    (tmp_path / "lab.csv").write_text(TEXT)
    lengths = ["--chains", "2", "--warmup", "20", "--draws", "20"]
    assert main(["fit", str(tmp_path / "lab.csv"), "--out", str(tmp_path / "out"), *options, *lengths]) == 0
    assert main(["resume", str(tmp_path / "out"), "--draws", "5"]) == 0
    assert main(["predict", str(tmp_path / "out"), str(tmp_path / "lab.csv")]) == 0
    rows = pd.read_csv(tmp_path / "out" / "rows.csv")
    assert rows.a[0] == "<0.5" and rows.group.notna().all()
    assert [name for name in rows if "filled" in name] == ["a_filled"] * ("a" in options)
