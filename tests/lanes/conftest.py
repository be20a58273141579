import pytest

from rtctl.simd import batch_simulation as together


@pytest.fixture(autouse=True)
def gave_up(monkeypatch):
    monkeypatch.setattr(together, "_unsuited", unsuited := set())
    return unsuited


@pytest.fixture
def in_lanes(monkeypatch):
    """How many runs each arena has finished."""
    counts, put_back = [], together.Arena.put_back
    monkeypatch.setattr(
        together.Arena, "put_back", lambda self: (counts.append(len(self._runs)), put_back(self))
    )
    return counts
