"""Shared by tests/ and hil/."""

import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

# On a lab PC this may name a real rig.
os.environ.pop("RTCTL_RIG", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def shm(monkeypatch):
    """A folder of shared memory for this test alone, so that it sees no other run."""
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="pytest-") as folder:
        monkeypatch.setenv("RTCTL_SHM_DIR", folder)
        yield Path(folder)


def pytest_addoption(parser):
    parser.addoption("--wall-clock", action="store_true", help="run the HIL scenarios in real time")
    parser.addoption("--rig", metavar="FILE", help="run the fault-free HIL scenarios on this rig: IT WILL MOVE")
