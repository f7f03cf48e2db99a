"""Several devices and several processes give what one device gives."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.engine.worker import GRIDS

WORKER = Path(__file__).with_name("worker.py")


def launch(folder, work, n_devices=1, n_processes=1):
    """The arrays that each process ended with."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outs, processes = [folder / f"{index}.npz" for index in range(n_processes)], []
    try:
        for index, out in enumerate(outs):
            cluster = (port, n_processes, index) if n_processes > 1 else ()
            processes.append(
                subprocess.Popen(map(str, (sys.executable, WORKER, work, out, n_devices, *cluster)))
            )
        assert [process.wait(timeout=900) for process in processes] == [0] * n_processes
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(out)) for out in outs]


@pytest.mark.parametrize(("n_devices", "n_processes"), [(2, 2), pytest.param(3, 1, marks=pytest.mark.slow)])
def test_blocks_reach_every_device_and_come_back_in_order(tmp_path, n_devices, n_processes):
    for result in launch(tmp_path, "blocks", n_devices, n_processes):
        for grid in GRIDS:
            value = np.arange(np.prod(grid)).reshape(grid)
            expected = 1000.0 * np.arange(grid[0])[:, None] + 2.0**-40 + value
            np.testing.assert_array_equal(result[f"sum {grid}"], expected, strict=True)
            np.testing.assert_array_equal(result[f"odd {grid}"], value % 2 == 1, strict=True)
            assert result[f"none {grid}"].shape == (*grid, 0)
        for grid in [(1, 7), (2, 131)]:
            assert len(np.unique(result[f"device {grid}"])) == n_devices * n_processes


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    (result,) = launch(tmp_path_factory.mktemp("one"), "chains")
    assert len(np.unique(result["log_likelihood"][:, -1])) == 5
    return result


@pytest.mark.parametrize(("n_devices", "n_processes"), [(1, 2), pytest.param(3, 1, marks=pytest.mark.slow)])
def test_draws_do_not_depend_on_the_layout(tmp_path, on_one_device, n_devices, n_processes):
    for result in launch(tmp_path, "chains", n_devices, n_processes):
        np.testing.assert_array_equal(result["k"], on_one_device["k"])
        # A block of another size may add in another order.
        for name in ("log_likelihood", "rho"):
            np.testing.assert_allclose(result[name], on_one_device[name], rtol=1e-4)


@pytest.mark.slow
def test_the_pure_sampler_runs_on_a_mesh(tmp_path):
    (result,) = launch(tmp_path, "meshes", n_devices=2)
    assert len(np.unique(result["alone"][:, 1:])) == 8  # two chains may share a start
    for name in ("mapped", "sharded"):
        np.testing.assert_allclose(result[name], result["alone"], rtol=1e-4)
