import pytest

from dppjax.parts import repulsive
from dppjax.parts.families import relabel


@pytest.fixture
def small_targets_move_as_large_ones_do(monkeypatch):
    monkeypatch.setattr(repulsive, "BATCH_SLOTS", 3)
    monkeypatch.setattr(relabel, "LEAST_COLUMNS", 2)
