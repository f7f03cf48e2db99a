"""The store of compiled programs is a short cut that never changes an answer, and never fails."""

import errno
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import dppjax
from dppjax import machine
from dppjax.engine import programs, store
from dppjax.numerics import compiler
from tests.compiling import on_the_cpu

VALUES = np.arange(4, dtype=np.float32)


def scaled(values, factor):
    return jax.tree.map(lambda leaf: leaf * factor, values)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DPPJAX_CACHE", str(tmp_path / "store"))
    monkeypatch.setattr(programs, "_PROGRAMS", {})
    monkeypatch.setattr(programs, "source_digest", lambda: "source")
    return tmp_path / "store"


def compiles(values=VALUES, factor=3):
    """Whether a new process would have to compile. Either way, the answer is right."""
    programs._PROGRAMS.clear()
    calls = []
    with jax.default_device(jax.devices()[0]):
        result = programs.program(programs.Source(scaled, factor), (values,), lambda: calls.append(1))(values)
    jax.tree.map(np.testing.assert_array_equal, result, scaled(values, factor))
    return bool(calls)


@pytest.mark.skipif(not machine.MAPPINGS_LIMIT.exists(), reason="only Linux limits the mappings")
def test_the_least_used_programs_go_before_the_mappings_run_out(folder, monkeypatch):
    def load(factors):
        with on_the_cpu():
            for factor in factors:
                found = programs.program(programs.Source(scaled, factor), (VALUES,))(VALUES)
                np.testing.assert_array_equal(found, VALUES * factor)
        return [identity[0].static for identity in programs._PROGRAMS]

    monkeypatch.setattr(programs, "ALWAYS_KEPT", 2)
    monkeypatch.setattr(programs, "MOST_MAPPINGS", 1)
    assert load([*range(2, 22), 2]) == [*range(3, 22), 2]
    before = machine.share_of_mappings()
    monkeypatch.setattr(programs, "MOST_MAPPINGS", before / 2)
    assert load([3]) == [*range(4, 22), 2, 3]  # nothing new, so nothing goes
    assert load([22]) == [2, 3, 22] and machine.share_of_mappings() < before


def test_a_program_is_compiled_once_and_kept_private(folder):
    assert [compiles(), compiles()] == [True, False]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(programs, "source_digest", lambda: "edited"),
        lambda patch: patch.setattr(compiler, "_processor", lambda: "one with fewer instructions"),
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
        lambda patch: patch.setitem(compiler._CPU_OPTIONS, "xla_cpu_prefer_vector_width", 128),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_the_key_covers_what_could_change_a_program(folder, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles()


def test_the_key_covers_the_arguments_and_the_settings(folder):
    assert all([compiles(), compiles(factor=4), compiles(VALUES[:3]), compiles(VALUES.astype(np.int32))])
    assert compiles({"a": VALUES})
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()


def test_a_part_from_outside_the_package_is_not_stored(folder):
    class Foreign(NamedTuple):
        values: np.ndarray

    assert [compiles(Foreign(VALUES)), compiles(Foreign(VALUES))] == [True, True]


def test_source_that_changed_under_a_process_turns_the_store_off(tmp_path, monkeypatch):
    digest, source = programs.source_digest.__wrapped__, tmp_path / "__init__.py"
    monkeypatch.setattr(dppjax, "__file__", str(source))
    source.write_text("one = 1")
    assert digest() is None
    monkeypatch.setattr(dppjax, "_IMPORTED_AT", np.inf)
    first = digest()
    source.write_text("one = 2")
    assert len({None, first, digest()}) == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(path.read_bytes()[:-100] + bytes(100)),
        lambda path: path.chmod(0o666),
        lambda path: store.write(path.stem, pickle.dumps((b"not a program", None))),
        lambda path: store.write(path.stem, pickle.dumps((b"", *pickle.loads(store.read(path.stem))[1:]))),
    ],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    damage(*folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_another_name_is_not_run(folder):
    compiles(factor=3)
    (first,) = folder.iterdir()
    compiles(factor=4)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert compiles(factor=4)


def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder):
    compiles()
    folder.chmod(0o770)
    assert all([compiles(), compiles(factor=4)])
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", ["mkdir", "write_bytes"])
def test_a_disk_that_takes_nothing_means_compiling(folder, monkeypatch, step, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, step, refuse)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.glob("*"))


def summed_widely(values, size):
    with jax.enable_x64(True):
        return (values.astype(float)[:, None] * np.arange(float(size))).sum(1).astype(np.float32)


def test_a_program_with_a_large_64_bit_constant_runs_in_the_next_process(folder):
    for _ in range(2):
        programs._PROGRAMS.clear()
        with jax.default_device(jax.devices()[0]):
            result = programs.program(programs.Source(summed_widely, 1000), (VALUES,), lambda: None)(VALUES)
        np.testing.assert_array_equal(result, 499_500 * VALUES)


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("DPPJAX_CACHE", "off")
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.parent.iterdir())


def test_where_it_is(monkeypatch):
    places = {"DPPJAX_CACHE": "/a", "JAX_COMPILATION_CACHE_DIR": "/b/dppjax", "XDG_CACHE_HOME": "/c/dppjax"}
    for name, place in places.items():
        monkeypatch.setenv(name, place[:2])
    for name, place in places.items():
        assert store.folder() == Path(place)
        monkeypatch.delenv(name)
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("HOME", "/d")
    for system, place in {"linux": "/d/.cache/dppjax", "darwin": "/d/Library/Caches/dppjax"}.items():
        monkeypatch.setattr(sys, "platform", system)
        assert store.folder() == Path(place)


def test_it_works_without_blackjax(monkeypatch):
    def absent(package):
        raise metadata.PackageNotFoundError(package)

    monkeypatch.setattr(dppjax, "_IMPORTED_AT", float("inf"))
    with_it = programs.source_digest.__wrapped__()
    monkeypatch.setattr(metadata, "version", absent)
    assert programs.source_digest.__wrapped__() not in (None, with_it)


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3500)
    keys = [digit * 64 for digit in "1234"]
    for age, key in enumerate(keys[:3]):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    store.read(keys[0])
    store.write(keys[3], bytes(1000))
    assert [store.read(key) is not None for key in keys] == [True, False, True, True]


def test_writers_at_once_never_show_half_an_entry(folder):
    def write_and_read(index):
        store.write("a" * 64, bytes([index]) * 100_000)
        return store.read("a" * 64)

    with ThreadPoolExecutor(8) as pool:
        found = [content for content in pool.map(write_and_read, range(64)) if content is not None]
    assert found
    assert all(content == content[:1] * 100_000 for content in found)
    assert len(list(folder.iterdir())) == 1


def test_a_program_that_jax_has_cached_too_is_stored_whole(folder):
    code = (
        "from tests.engine.test_store import compiles, store\n"
        "for _ in range(2):\n"
        "    store.prune(store.folder(), 0)\n"
        "    assert [compiles(), compiles()] == [True, False]\n"
        "    import jax; jax.clear_caches()\n"
    )
    eager = {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | eager, cwd=Path(__file__).parents[2], check=True
    )


def test_another_process_loads_the_sampler_and_makes_the_same_draws(tmp_path):
    options = {"n_chains": 64, "n_warmup": 20, "n_draws": 10, "progress": False}
    code = (
        "import sys, numpy, dppjax\n"
        "from dppjax.engine import programs\n"
        "if sys.argv[2] == 'stored': programs._compile = None\n"
        "def load(*given, first=programs._load):\n"
        "    assert programs._PROGRAMS or 'scipy.special' not in sys.modules, 'imported too early'\n"
        "    return first(*given)\n"
        "programs._load = load\n"
        f"numpy.save(sys.argv[1], dppjax.run_chains(0, dppjax.load_galaxy(), **{options}).log_likelihood)\n"
        "heavy = {'arviz_stats', 'xarray', 'pandas', 'matplotlib', 'blackjax', 'scipy.stats'}\n"
        "heavy |= {'optax', 'chex'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)\n"
    )
    environment = os.environ | {"DPPJAX_CACHE": str(tmp_path / "store")}
    for name in ("first", "stored"):
        command = [sys.executable, "-W", "ignore", "-c", code, tmp_path / name, name]
        subprocess.run(command, env=environment, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "first.npy"), np.load(tmp_path / "stored.npy"))


@pytest.mark.slow
def test_a_filled_store_serves_a_default_fit_and_its_subsamples(tmp_path):
    environment = os.environ | {"DPPJAX_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "dppjax", "cache", "--fill", "1"], env=environment, check=True)
    before = set(tmp_path.iterdir())
    fit = (
        "import dppjax, numpy as np; dppjax.run_chains(0, np.random.default_rng(0).normal(size=300)).groups()"
    )
    subprocess.run([sys.executable, "-c", fit], env=environment, check=True)
    assert before and set(tmp_path.iterdir()) == before
