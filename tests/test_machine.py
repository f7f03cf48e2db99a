"""The limits of a container or a batch job, from stand-ins for the kernel's files."""

import gc
import os

import numpy as np
import pytest

import dppjax
from dppjax import machine

MB = 10**6
VERSIONS = {
    1: {
        "self": "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/",
        "memory/job/memory.limit_in_bytes": 50 * MB,
        "memory/job/memory.usage_in_bytes": 30 * MB,
        "memory/job/memory.stat": f"inactive_file 1\ntotal_inactive_file {10 * MB}",
        "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
        "cpu,cpuacct/cpu.cfs_quota_us": 250_000,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
        "cpu,cpuacct/job/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/job/cpu.cfs_period_us": 100_000,
    },
    2: {
        "self": "0::/job/step",
        "job/memory.max": 50 * MB,
        "job/memory.current": 30 * MB,
        "job/memory.stat": f"anon 5\ninactive_file {10 * MB}",
        "job/step/memory.max": "max",
        "job/cpu.max": "max 100000",
        "job/step/cpu.max": "250000 100000",
    },
}


@pytest.mark.parametrize("version", VERSIONS)
def test_the_limits_of_every_group_above_count(version, tmp_path, monkeypatch):
    for name, content in VERSIONS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.n_cores(), machine.memory()) == (3, (50 * MB, 30 * MB))
    with pytest.raises(dppjax.InputError, match="this process may have"):
        dppjax.run_chains(0, np.arange(9.0), n_chains=256, n_draws=1000)


@pytest.mark.parametrize("was_running", [True, False])
def test_the_collector_is_left_as_it_was_found_even_after_an_error(was_running):
    try:
        (gc.enable if was_running else gc.disable)()
        with pytest.raises(KeyError), machine.collector_paused():
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == was_running
    finally:
        gc.enable()


def test_a_limit_on_the_address_space_counts(monkeypatch):
    import psutil

    room = psutil.Process().memory_info().vms + 100 * MB
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, resource: (room, room))
    assert 50 * MB < machine.memory()[1] < 150 * MB
