"""How blocks are sized and dealt out on accelerators, tried with stand-ins for them."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import dppjax
from dppjax.engine import budget, devices
from dppjax.engine.devices import Layout
from dppjax.engine.size import Size
from dppjax.numerics import platform

GB, MB = 2**30, 2**20


@dataclass(frozen=True)
class FakeGpu:
    id: int
    memory: int | None
    platform: str = "gpu"

    def memory_stats(self):
        return self.memory and {"bytes_limit": self.memory}


@pytest.fixture
def plan(monkeypatch):
    def plan(memories, n_chains, chain_bytes, n_datasets=1):
        monkeypatch.setattr(jax, "local_devices", lambda: [FakeGpu(*pair) for pair in enumerate(memories)])
        return Layout.plan(n_datasets, n_chains, chain_bytes)

    return plan


@pytest.fixture
def current(monkeypatch):
    """`current.device` is the default device of the thread that reads it."""
    current = threading.local()

    @contextmanager
    def default_device(device):
        current.device = device
        yield

    monkeypatch.setattr(jax, "default_device", default_device)
    return current


def test_blocks_grow_with_the_memory(plan):
    assert [plan([size * GB], 4096, 16 * MB).block for size in (8, 32)] == [(1, 128), (1, 512)]


def test_blocks_fit_the_smallest_device(plan):
    assert plan([32 * GB, 8 * GB], 4096, 16 * MB).block == (1, 128)


def test_a_device_that_reports_no_memory_is_taken_to_be_small(plan):
    assert plan([None], 4096, 16 * MB).block == (1, 64)


def test_a_chain_too_large_for_its_share_runs_alone(plan):
    assert plan([GB], 8, GB).block == (1, 1)


def test_chains_that_fit_run_in_one_call_for_each_device(plan):
    assert plan([16 * GB], 1001, MB).block == (1, 1001)
    assert plan([16 * GB] * 4, 1001, MB).block == (1, 251)
    assert plan([16 * GB] * 4, 4, MB, n_datasets=100).block == (25, 4)


def test_all_devices_work_at_once_on_blocks_of_their_own(plan, current):
    together = threading.Barrier(3, timeout=60)

    def run(_, chains):
        together.wait()
        return np.full(chains.shape, current.device.id)

    devices = plan([16 * GB] * 3, 8, MB).map(run, None, np.zeros((1, 8)), "float32")
    assert sorted(np.bincount(devices[0])) == [2, 3, 3]


def test_a_busy_device_is_not_given_a_second_block(plan, current):
    last_is_done = threading.Event()

    def run(_, chains):
        if chains.item() == 0:
            assert last_is_done.wait(60)
        if chains.item() == 5:
            last_is_done.set()
        return np.full(chains.shape, current.device.id)

    (devices,) = plan([GB] * 2, 6, GB).map(run, None, np.arange(6)[None], "float32")
    assert devices[0] not in devices[1:]


def test_a_larger_card_gets_more_chains_and_no_shorter_budget(monkeypatch):
    size, plans = Size(224, 1, 3, 4, 6), []
    for cards in ([FakeGpu(0, None, "cpu")], [FakeGpu(0, GB)], [FakeGpu(0, GB)] * 4):
        monkeypatch.setattr(jax, "local_devices", lambda cards=cards: cards)
        plans.append(budget.plan(size, 1, size.work, budget.Lengths(*[None] * 5), 12))
    assert [plan.n_chains for plan in plans] == [16, 64, 256]
    assert len({plan.goal.most_sweeps for plan in plans}) == 1


def test_the_callers_default_device_is_obeyed(monkeypatch):
    (real, *_), others = jax.devices(), [FakeGpu(1, GB)]
    monkeypatch.setattr(jax, "local_devices", lambda: others)
    with jax.default_device(real):
        assert set(Layout.plan(1, 8, MB).workers) == {real}


def test_hosts_with_unequal_numbers_of_devices_are_refused(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(process_index=host) for host in (0, 0, 1)])
    with pytest.raises(dppjax.InputError, match=r"unequal numbers of devices: \[2, 1\]"):
        Layout.plan(1, 8, MB)


def test_an_unused_card_is_mentioned_once(monkeypatch, tmp_path):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setattr(platform, "CARDS", tmp_path)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(jax, "config", SimpleNamespace(values=jax.config.values | {"jax_platforms": None}))
    devices._mention_an_unused_card.cache_clear()
    with pytest.warns(dppjax.DppjaxWarning, match=r"jax\[cuda13\]") as caught:
        Layout.plan(1, 8, MB), Layout.plan(1, 8, MB)
    assert len(caught) == 1
