import pytest

from rtctl.simd import batch_simulation
from rtctl.simd.arena import Arena


@pytest.fixture(autouse=True)
def gave_up(monkeypatch):
    """The structures of the runs that have had to go one by one."""
    structures = set()
    monkeypatch.setattr(batch_simulation, "_scalar_structures", structures)
    return structures


@pytest.fixture
def in_lanes(monkeypatch):
    """How many runs each arena has finished."""
    counts = []
    put_back = Arena.put_back

    def count_and_put_back(arena):
        counts.append(len(arena._runs))
        put_back(arena)

    monkeypatch.setattr(Arena, "put_back", count_and_put_back)
    return counts
