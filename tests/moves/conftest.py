import pytest

from dppjax.parts import repulsive


@pytest.fixture
def small_targets_move_as_large_ones_do(monkeypatch):
    monkeypatch.setattr(repulsive, "BATCH_SLOTS", 3)
