"""A full disk loses no work, and Ctrl-C ends the command at once."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import dppjax

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
OVER_THE_LIMIT = """
import resource, sys, dppjax
from tests.synthetic import make_run

fit, limits = dppjax.Fit(make_run(n_draws=2000)), resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
try:
    fit.save(sys.argv[1])
except dppjax.InputError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fit.save(sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_save_that_fails_midway_gives_one_error_and_can_be_tried_again(tmp_path):
    command, root = [sys.executable, "-c", OVER_THE_LIMIT, tmp_path / "fit.nc"], Path(__file__).parents[2]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(f"Cannot write {tmp_path / 'fit.nc'}: File too large.")
    assert os.listdir(tmp_path) == ["fit.nc"] and dppjax.load(tmp_path / "fit.nc").n_draws == 2000


@pytest.mark.parametrize("n_failures", [2, 100])
def test_a_checkpoint_that_cannot_be_written_warns_once_and_is_tried_again(tmp_path, monkeypatch, n_failures):
    failures, fsync, path = iter(range(n_failures)), os.fsync, tmp_path / "fit.nc"
    options = {"n_warmup": 100, "n_draws": 50, "progress": False}
    expected = dppjax.run_chains(0, dppjax.load_galaxy(), **options)

    def full_for_a_while(descriptor):
        if next(failures, None) is not None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full_for_a_while)
    with pytest.warns(dppjax.DppjaxWarning) as raised:
        fit = dppjax.run_chains(0, dppjax.load_galaxy(), checkpoint=path, **options)
    assert sum("checkpoint was not written" in str(own.message) for own in raised) == 1
    assert (fit.log_likelihood == expected.log_likelihood).all()
    assert path.exists() == (n_failures == 2)


ENDLESS_COMPILER = """
import sys, threading
from dppjax import cli
from dppjax.engine import programs

def for_ever(*_):
    print("compiling", flush=True)
    threading.Event().wait()

programs.compile_rolled = for_ever
sys.exit(cli.main())
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_does_not_wait_for_the_compiler(tmp_path):
    (tmp_path / "y.txt").write_text("\n".join(map(str, dppjax.load_galaxy())))
    command = [sys.executable, "-c", ENDLESS_COMPILER, "fit", "y.txt", "--out", "out"]
    settings = os.environ | {"DPPJAX_CACHE": str(tmp_path / "store")}
    with subprocess.Popen(command, cwd=tmp_path, env=settings, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "compiling\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
