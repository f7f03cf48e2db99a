"""Saved fits come back bit for bit, and files that are not whole fits are refused."""

import os
from dataclasses import replace

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

import dppjax
from dppjax import Data, Fit, InputError
from dppjax.engine import storage
from dppjax.engine.storage import check_writable, load_run, save
from tests.synthetic import KINDS, fit_of, in_warmup, make_run, small_run


def assert_same_arrays(first, second):
    assert list(first) == list(second)
    for name, array in first.items():
        other = second[name]
        assert (array.dtype, array.shape, array.tobytes()) == (other.dtype, other.shape, other.tobytes()), (
            name
        )


def assert_same_run(first, second):
    def arrays(run):
        draws = {name: own for name, own in vars(run.draws).items() if "parameters" not in name}
        draws |= dict(sorted(run.draws.parameters.items()))
        data = {"y": run.view.response, "x": run.view.x, "kept": run.view.data.kept}
        return draws | data | {"centre": run.centre, "keys": run.chain_keys}

    for part in (arrays, lambda r: r.draws.hyperparameters, lambda r: r.acceptance, lambda r: r.state):
        assert_same_arrays(part(first), part(second))
    for name in ("model", "settings", "sweeps_done", "capacity_reached"):
        assert getattr(first, name) == getattr(second, name)
    assert (first.view.y_names, first.view.x_names) == (second.view.y_names, second.view.x_names)


@pytest.fixture(scope="module")
def saved_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    save(small_run("plain"), path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, saved_bytes):
    (tmp_path / "fit.nc").write_bytes(saved_bytes)
    return tmp_path / "fit.nc"


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(
    kind=st.sampled_from(KINDS),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5), st.integers(1, 6)),
    finished=st.booleans(),
    state=st.dictionaries(
        st.text("ab_./% [0]é", min_size=1, max_size=8).filter(lambda name: name != "."),  # the group itself
        hnp.arrays(
            st.sampled_from(["f4", "f8", "i4", "u4", "bool"]),
            hnp.array_shapes(min_dims=1, min_side=0, max_side=3),
        ),
        max_size=3,
    ),
)
def test_round_trip(tmp_path_factory, kind, shape, finished, state):
    run = make_run(kind, n_chains=shape[0], n_draws=shape[1], n=shape[2])
    run = replace(run if finished else in_warmup(run), state=state, capacity_reached=finished)
    path = tmp_path_factory.mktemp("round") / "fit.nc"
    save(run, path)
    assert_same_run(run, load_run(path))


def test_a_formula_its_categories_and_dropped_rows_survive(tmp_path):
    frame = {"gross $": [2e4, 4e5, np.nan, 9e6, 3e4], "year": [1, 4, 2, 3, 9], "land": list("åbbåb")}
    data = Data.from_formula("log(`gross $`) ~ year + C(land)", frame, missing="drop")
    fit, new = Fit(make_run("both", data=data)), {"year": [2], "land": ["å"]}
    fit.save(tmp_path / "fit.nc")
    again = Fit(load_run(tmp_path / "fit.nc"))
    assert repr(again.summary()) == repr(fit.summary())
    assert_array_equal(again.partition(), fit.partition())
    assert again.predict(new) == fit.predict(new)


def test_xarray_reads_the_draws(path):
    with xr.open_dataset(path, group="draws", engine="h5netcdf") as draws:
        assert draws["locations"].dims == ("chain", "draw", "slot", "response")
        assert_array_equal(draws["locations"], small_run("plain").draws.parameters["locations"])


@pytest.mark.parametrize("length", [0, 4, 8, 100, 5000, -1])
def test_truncated_file(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="truncated or damaged"):
        load_run(path)


def test_changed_bytes_are_noticed(tmp_path):
    run, path = replace(small_run("plain"), sweeps_done=110), tmp_path / "checkpoint.nc"
    save(run, path)
    whole = path.read_bytes()
    for old, new in [
        (run.draws.parameters["locations"].tobytes()[:8], bytes(8)),
        (b'"sweeps_done": 110', b'"sweeps_done": 119'),
    ]:
        path.write_bytes(whole.replace(old, new))
        with pytest.raises(InputError, match="truncated or damaged"):
            load_run(path)


def test_foreign_files(tmp_path):
    (tmp_path / "rows.csv").write_text("y\n1\n2\n")
    xr.Dataset({"y": ("row", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("rows.csv", "other.nc"):
        with pytest.raises(InputError, match="not a saved dppjax fit"):
            load_run(tmp_path / name)
    for missing in (tmp_path, tmp_path / "absent.nc"):
        with pytest.raises(InputError, match="Cannot read"):
            load_run(missing)


def test_newer_file(path):
    with h5netcdf.File(path, "r+") as file:
        file.attrs["format_version"] = storage.FORMAT_VERSION + 1
    with pytest.raises(InputError, match="Upgrade dppjax"):
        load_run(path)


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError("No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, saved_bytes, monkeypatch, failure, raised):
    def fail(*args, **options):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        save(small_run("both"), path)
    assert path.read_bytes() == saved_bytes
    assert os.listdir(path.parent) == ["fit.nc"]


def test_overwriting_keeps_the_link_and_the_permissions(path):
    path.chmod(0o600)
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    save(small_run("both"), link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_same_run(load_run(path), small_run("both"))


def test_unusable_paths_are_refused_before_any_work(path, saved_bytes):
    for target, message in [
        (path.parent, "folder"),
        (path.parent / "no" / "fit.nc", "not exist"),
        (3, "file name"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(target)
    check_writable(path)
    assert path.read_bytes() == saved_bytes
    assert os.listdir(path.parent) == ["fit.nc"]


def test_a_fit_opens_while_xarray_holds_its_file(tmp_path):
    Fit(run := make_run()).save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="draws", engine="h5netcdf") as held:
        np.testing.assert_array_equal(held["n_components"], run.draws.n_components)
        np.testing.assert_array_equal(load_run(tmp_path / "fit.nc").draws.n_components, held["n_components"])


@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
def test_a_saved_fit_keeps_its_groups_and_clusters_for_its_own_release(tmp_path, monkeypatch, no_subsamples):
    fit, new = fit_of([(40, 0, 1), (20, 8, 1)]), [-1.0, 4.0, 9.0]

    def answers(fit):
        groups = fit.groups()
        return groups.labels, groups.probabilities(new), groups.draws.means, fit.cluster_probabilities(new)

    expected = answers(fit)
    fit.save(tmp_path / "fit.nc")
    with monkeypatch.context() as patch:
        patch.setattr("dppjax.posterior.grouping.forest.Forest.of", None)
        patch.setattr("dppjax.posterior.clustering.search.minimise", None)
        np.testing.assert_equal(answers(dppjax.load(tmp_path / "fit.nc")), expected)
    assert str(dppjax.load(tmp_path / "fit.nc").summary()) == str(fit.summary())
    monkeypatch.setattr("dppjax.engine.storage.source_digest", lambda: "of another release")
    assert not dppjax.load(tmp_path / "fit.nc")._run.kept
