"""Run the examples. Each kind of model takes tens of seconds to compile, so most of these are slow."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import dppjax
from examples import air_quality, biopics, datasets, galaxy, groups, subsampling
from examples.options import QUICK
from examples.paper import command, scores

EXAMPLES = Path(galaxy.__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def check_scores_against_the_library(fit):
    generator = np.random.default_rng(0)
    chains = [scores.row_means(fit, chain, generator) for chain in range(fit.n_chains)]
    means = scores.RowMeans(*np.mean(chains, axis=0))
    for fitted, residuals in [(means.own_mean, "component"), (means.mixture_mean, "predictive")]:
        assert ((fit.data.y - fitted) ** 2).sum() == pytest.approx(fit.squared_error(residuals), rel=1e-3)
    result = scores.score(fit, seed=0)
    # Pareto smoothing changes the harmonic mean a little.
    assert -np.log(means.inverse_density).sum() == pytest.approx(result.lpml.value, rel=0.02)
    # Both estimate one number. Given the labels, the harmonic mean tends to be too high.
    error = np.hypot(result.lpml_given_labels.error, result.lpml.error)
    assert result.lpml_given_labels.value > result.lpml.value - 4 * error
    assert all(estimate.error > 0 for estimate in result)


def test_galaxy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["galaxy.py", "--quick"])
    runpy.run_path(str(EXAMPLES / "galaxy.py"), run_name="__main__")
    assert "82 rows" in capsys.readouterr().out
    assert is_png(tmp_path / "results" / "galaxy.png")


def test_the_papers_scores_agree_with_the_librarys():
    # With the chains of the test above, nothing is compiled again.
    fit = dppjax.run_chains(jax.random.key(0), dppjax.load_galaxy(), n_chains=4, n_warmup=50, n_draws=200)
    check_scores_against_the_library(fit)


@pytest.mark.parametrize("example", [biopics, air_quality, subsampling])
def test_a_missing_file_ends_with_one_line(example, tmp_path):
    with pytest.raises(SystemExit, match=r"^error: .*absent\.csv"):
        example.main([str(tmp_path / "absent.csv"), "--out", str(tmp_path)])


def test_missing_files_are_listed_before_anything_runs(tmp_path):
    with pytest.raises(SystemExit, match=r"lacks biopics\.csv, eight_components\.txt\."):
        command.main([str(tmp_path), "--only", "galaxy", "eight", "biopics", "--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["--length=0", "--length=nan", "--seed=-1", "--only=stars"])
def test_bad_options_are_named(option, tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main([str(tmp_path), option])
    assert f"argument {option.split('=')[0]}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["galaxy", "biopics", "air_quality", "subsampling"])
def test_scripts_start_from_any_folder(name, tmp_path):
    arguments = [sys.executable, EXAMPLES / f"{name}.py", "--help"]
    assert "--quick" in subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_groups(tmp_path):
    groups.main(["--out", str(tmp_path)])
    assert is_png(tmp_path / "groups.png")


@pytest.mark.slow
def test_biopics_without_a_path(tmp_path, capsys):
    biopics.main(["--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "59 rows" in printed and "UK, of colour" in printed
    assert is_png(tmp_path / "biopics.png")


@pytest.mark.slow
def test_the_papers_scores_agree_with_the_librarys_given_covariates(folder):
    lengths = QUICK._replace(n_warmup=100, n_draws=400)._asdict()
    fit = dppjax.run_chains(jax.random.key(0), datasets.biopics(folder / "biopics.csv"), **lengths)
    check_scores_against_the_library(fit)


@pytest.mark.slow
def test_air_quality_without_a_path(tmp_path, capsys):
    air_quality.main(["--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and "Monterrey" in printed
    assert is_png(tmp_path / "air_quality.png")


@pytest.mark.slow
def test_subsampling_without_a_path(tmp_path, capsys):
    subsampling.main(["--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and re.search(r"Wall time: \d+ s", printed)
    table = pd.read_csv(tmp_path / "subsampling_default.csv")
    assert table["root_mse"].mean() < table["mean"].std()  # beats ignoring the covariates


@pytest.mark.slow
@pytest.mark.parametrize("name", command.EXPERIMENTS)
def test_each_experiment_of_the_paper(name, folder, tmp_path):
    command.main([str(folder), "--only", name, "--quick", "--out", str(tmp_path)])
    written = {path.suffix: path for path in (tmp_path / "paper").iterdir()}
    assert {path.stem for path in written.values()} == {name}
    tables = json.loads(written[".json"].read_text("utf-8"))["tables"]
    assert all(f"## {title}" in written[".md"].read_text("utf-8") for title in tables)
    if name.startswith("subsampling"):
        assert len(tables["Root MSE"]) == 13 and tables["Root MSE"][-1]["Least squares"]["value"] > 0
    else:
        assert all(row["Mean"]["value"] >= row["Clusters"]["value"] >= 1 for row in tables["Posterior of K"])
        assert all(row["LPML"]["value"] < 0 for row in tables["Scores"])
        assert is_png(written[".png"])
