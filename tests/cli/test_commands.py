"""The commands from end to end. Every run has the same shapes, so the sampler compiles once."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dppjax
from dppjax.cli import main
from dppjax.engine import store
from dppjax.engine.batch import Batch

TABLES = [f"{name}.csv" for name in ("checks", "clusters", "groups", "probabilities", "rows")]
RESULTS = sorted([*TABLES, "fit.nc", "overview.png", "summary.txt"])
SAMPLING = ["--chains", "4", "--warmup", "150", "--draws", "20", "--thin", "1", "--capacity", "8"]
MODEL = ["--formula", "log(`$ gross $_`) ~ C(site)", "--weights", "dirichlet", "--missing", "drop"]
ADDED = ["group", "group_certainty", "stray", "dppjax_cluster", "certainty"]
GROUP = np.arange(40) % 2


def run(*arguments):
    return main([str(argument) for argument in arguments])


def fit_into(out, source, *more):
    return run("fit", source, *MODEL, *SAMPLING, "--seed", 3, "--no-cache", "--quiet", "--out", out, *more)


def read(path):
    return pd.read_csv(path, dtype={"id": str})


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Two distant groups, in a file with a title and one missing value."""
    site = np.arange(40) // 20
    gross = np.exp(8 * GROUP + 0.5 * site + np.random.default_rng(0).normal(0, 0.2, 40))
    gross[5] = np.nan
    frame = pd.DataFrame({"id": [f"{i:03}" for i in range(40)], "$ gross $_": gross})
    frame = frame.assign(site=np.array(["Köln", "=2+2"])[site], cluster="mine")
    path = tmp_path_factory.mktemp("input") / "films.csv"
    path.write_text("Films\n\n" + frame.to_csv(index=False, sep=";", decimal=","), "utf-16", newline="")
    return path


@pytest.fixture(scope="module")
def results(source):
    out = source.parent / "new" / "results"
    assert fit_into(out, source) == 0
    return out


@pytest.fixture
def copy(results, tmp_path):
    return shutil.copytree(results, tmp_path / "copy")


@pytest.fixture
def no_plot(monkeypatch):
    """The plot is the slowest part of a small run, and `results` has drawn one."""
    monkeypatch.setattr("dppjax.cli.folder.picture", lambda draw: b"")


def test_fit_writes_the_rows_with_their_clusters(results):
    assert names_in(results) == RESULTS
    assert (results / "overview.png").read_bytes().startswith(b"\x89PNG")
    rows = read(results / "rows.csv")
    assert list(rows) == ["row", "id", "$ gross $_", "site", "cluster", *ADDED]
    assert_array_equal(rows.group, rows.dppjax_cluster)
    assert read(results / "groups.csv")["size"].tolist() == [20, 19]
    assert (rows.row[0], rows.id[7], rows.site[0], rows.site[39]) == (4, "007", "Köln", "'=2+2")
    assert_array_equal(rows.dppjax_cluster, np.where(np.arange(40) == 5, np.nan, GROUP))
    assert read(results / "clusters.csv")["size"].tolist() == [20, 19]


def test_summary_repeats_the_saved_one(results, capsys):
    assert run("summary", results, "--full") == 0
    out = capsys.readouterr().out
    assert out == (results / "summary.txt").read_text("utf-8")
    assert "39 rows (1 dropped); 4 chains of 20 draws after 150 warm-up sweeps" in out
    assert "Slopes(covariance=InverseGamma(" in out


def test_a_saved_fit_takes_another_cut_and_its_folder_remembers_it(copy, source, no_plot, capsys):
    def predicted(*more):
        assert run("predict", copy, source, "--out", copy.parent / "new.csv", "--overwrite", *more) == 0
        return read(copy.parent / "new.csv").filter(regex=r"group_\d_probability").dropna()

    assert_allclose(predicted()["group_1_probability"], np.delete(GROUP, 5))
    assert run("summary", copy, "--groups", 1) == 0 and "That number was asked for" in capsys.readouterr().out
    assert run("resume", copy, "--groups", 30) == 2 and names_in(copy) == RESULTS
    assert run("resume", copy, "--groups", 1, "--quiet") == 0
    assert read(copy / "groups.csv")["size"].tolist() == [39]
    assert (predicted().shape[1], predicted("--separation", 2).shape[1]) == (1, 2)
    (copy / "cut.json").write_text("{")
    assert run("summary", copy) == 2 and "cut.json is damaged" in capsys.readouterr().err


def test_the_aim_and_the_time_reach_the_run(source, tmp_path, no_plot):
    assert fit_into(tmp_path, source, "--until", "groups", "--max-seconds", 1e-9) == 0
    settings = dppjax.load(tmp_path / "fit.nc")._run.settings
    assert settings.until == "groups" and settings.n_warmup < 150


def test_results_survive_a_refused_or_failed_run(copy, source, capsys):
    before = {path.name: path.read_bytes() for path in copy.iterdir()}
    assert fit_into(copy, source) == 2
    assert "add --overwrite" in capsys.readouterr().err
    assert fit_into(copy, source, "--overwrite", "--window", 100, 200) == 2
    assert run("resume", copy) == 0
    assert {path.name: path.read_bytes() for path in copy.iterdir()} == before


def test_predict(results, tmp_path, capsys):
    new, out = tmp_path / "new.csv", tmp_path / "out.csv"
    new.write_text("Site,$ gross $_\nKöln,1.1\nKöln,3000\n=2+2,\n,5\n", "utf-8")
    assert run("predict", results, new) == 2
    assert "row 5" in capsys.readouterr().err
    assert run("predict", results, new, "--missing", "drop", "--level", 0.5, "--out", out) == 0

    rows, fit = read(out), dppjax.load(results / "fit.nc")
    x, name = {"site": ["Köln", "Köln", "=2+2"]}, fit.data.y_names[0]
    assert_allclose(rows[f"{name}_mean"], [*fit.predict(x), np.nan])
    assert_allclose(rows[f"{name}_upper"], [*fit.predict_quantiles(x, 0.75), np.nan])
    assert_array_equal(rows.cluster, [0, 1, np.nan, np.nan])
    assert_array_equal(rows.group, rows.cluster)


def test_predict_warns_once_of_a_row_outside_the_window(results, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("site,$ gross $_\nKöln,1\nKöln,1e30\n", "utf-8")
    assert run("predict", results, tmp_path / "new.csv") == 0
    assert capsys.readouterr().err.count("outside the fit's window in 1 row (row 3)") == 1


def test_a_folder_without_groups_is_brought_up_to_date(copy, results, no_plot):
    rows = pd.read_csv(copy / "rows.csv", dtype=str)
    rows.drop(columns=ADDED[:3]).to_csv(copy / "rows.csv", index=False)
    (copy / "groups.csv").unlink()
    assert run("resume", copy, "--quiet") == 0
    assert (copy / "rows.csv").read_bytes() == (results / "rows.csv").read_bytes()


def test_predict_names_an_unseen_category(results, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("site\nBern\n")
    assert run("predict", results, tmp_path / "new.csv") == 2
    assert "unseen category 'Bern' in row 2" in capsys.readouterr().err


def test_resume_adds_draws_and_spares_an_edited_file(copy, results, no_plot, capsys):
    more = ["resume", copy, "--draws", 20, "--no-cache", "--quiet"]
    assert run(*more) == 0
    assert dppjax.load(copy / "fit.nc").n_draws == 40
    assert read(copy / "rows.csv").iloc[:, :6].equals(read(results / "rows.csv").iloc[:, :6])
    assert list(read(copy / "rows.csv")) == list(read(results / "rows.csv"))

    read(copy / "rows.csv").assign(notes="mine").to_csv(copy / "rows.csv", index=False)
    assert run(*more) == 2
    assert "rows.csv has been changed" in capsys.readouterr().err


@pytest.mark.parametrize("checkpoint", ["--checkpoint", "--no-checkpoint"])
def test_ctrl_c_leaves_a_fit_that_resumes(checkpoint, copy, results, source, no_plot, monkeypatch, capsys):
    advance = Batch.advance

    def advance_once(batch):
        advance(batch)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Batch, "advance", advance_once)
        assert fit_into(copy, source, "--overwrite", checkpoint) == 130
    assert "Continue with: dppjax resume" in capsys.readouterr().err
    assert set(names_in(copy)) & set(RESULTS) == {"fit.nc"}

    assert run("resume", copy, "--no-cache", "--quiet") == 0
    assert names_in(copy) == RESULTS
    assert (copy / "rows.csv").read_bytes() == (results / "rows.csv").read_bytes()
    # The advice ends the summary, and its estimate of time is measured.
    summaries = {(own / "summary.txt").read_text("utf-8").rpartition("takes")[0] for own in (copy, results)}
    assert len(summaries) == 1 and "Diagnostics" in summaries.pop()


def test_cache_shows_and_clears_the_store_and_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DPPJAX_CACHE", str(tmp_path))
    store.write("a" * 64, bytes(200_000))
    (tmp_path / "notes.txt").write_text("mine")
    assert run("cache") == 0
    assert f"folder: {tmp_path}\nprograms: 1\nsize: 0.2 MB" in capsys.readouterr().out
    assert run("cache", "--clear") == 0
    assert "programs: 0" in capsys.readouterr().out
    assert names_in(tmp_path) == ["notes.txt"]
    tmp_path.chmod(0o777)
    assert run("cache") == 0
    assert "others can write" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], ["--no-cache"]])
def test_the_flags_reach_the_engine(tmp_path, monkeypatch, flags):
    seen = []

    def begin(batch, *keys):
        seen.append((store.folder() is None, batch._settings.goal.min_ess))
        raise KeyboardInterrupt

    monkeypatch.setattr(Batch, "begin", begin)
    (tmp_path / "y.csv").write_text("y\n1\n2\n4\n")
    assert (
        run("fit", tmp_path / "y.csv", "--min-ess", 700, "--quiet", "--out", tmp_path / "out", *flags) == 130
    )
    assert seen == [(bool(flags), 700)]
    assert store.folder() is not None


@pytest.mark.slow
def test_several_responses(tmp_path):
    values = 8 * GROUP[:, None] * [1, -100] + np.random.default_rng(0).normal(size=(40, 2)) * [0.3, 30]
    pd.DataFrame(values, columns=["length", "mass"]).to_csv(tmp_path / "birds.csv", index=False)
    options = ["--response", "length", "mass", *SAMPLING, "--no-cache", "--quiet", "--out", tmp_path / "out"]
    assert run("fit", tmp_path / "birds.csv", *options) == 0
    assert names_in(tmp_path / "out") == RESULTS
    assert_array_equal(pd.read_csv(tmp_path / "out" / "rows.csv")["cluster"], GROUP)
    assert dppjax.load(tmp_path / "out" / "fit.nc").data.y_names == ("length", "mass")


@pytest.mark.slow
def test_blanks_categories_and_counts(tmp_path):
    values = 8 * GROUP[:, None] + np.random.default_rng(0).normal(0, 0.3, (40, 2))
    frame = pd.DataFrame(values, columns=["a", "b"]).assign(
        sex=np.array(["f", "m"])[GROUP], n=np.arange(40) % 4
    )
    frame.loc[1, "a"] = frame.loc[2, "sex"] = frame.loc[3, ["a", "b", "sex"]] = None
    frame.to_csv(source := tmp_path / "birds.csv", index=False)
    options = ["--response", "a", "b", "--categorical", "sex", "--counts", "n", "--missing", "marginalize"]
    out = tmp_path / "out"
    assert run("fit", source, *options, *SAMPLING, "--quiet", "--out", out) == 0
    assert run("resume", out, "--draws", 5, "--quiet") == 0
    rows = pd.read_csv(out / "rows.csv")
    assert list(rows)[:8] == ["row", "a", "b", "sex", "n", "a_filled", "sex_filled", "group"]
    assert_array_equal(rows.group, np.where(np.arange(40) == 3, np.nan, GROUP))
    assert (rows.a_filled[1], rows.sex_filled[2]) == (pytest.approx(8, abs=0.6), "f")
    assert pd.read_csv(out / "groups.csv")["share sex[m]"].round().tolist() == [0, 1]

    (new := tmp_path / "new.csv").write_text("b\n8.1\n0.1\n")
    assert run("predict", out, new, "--missing", "marginalize", "--out", tmp_path / "filled.csv") == 0
    filled = pd.read_csv(tmp_path / "filled.csv")
    assert filled.sex_filled.tolist() == ["m", "f"]
    assert ((filled.a_filled_lower < [8, 0]) & (filled.a_filled_upper > [8, 0])).all()
