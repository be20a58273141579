"""Shared by tests/ and hil/."""

import gc
import itertools
import json
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from rtctl.cli import common, main
from rtctl.system import linux as system

pytest.register_assert_rewrite("hil.verdict", "hil.runner")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100
)
settings.load_profile("seeded")

# On a lab PC this may name a real rig.
os.environ.pop("RTCTL_RIG", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_NUMBERS = itertools.count()


@pytest.fixture(autouse=True)
def cold_coils(monkeypatch, tmp_path_factory):
    """No test meets a coil that another has warmed, nor touches the user's own notes."""
    monkeypatch.setenv(
        "XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / f"state-{next(_NUMBERS)}")
    )


@pytest.fixture
def shm(monkeypatch):
    """A folder of shared memory for this test alone, so that it sees no other run."""
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="pytest-") as folder:
        monkeypatch.setenv("RTCTL_SHM_DIR", folder)
        yield Path(folder)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        common, "say_when_compiling", lambda: None
    )  # that depends on which tests came before
    monkeypatch.setattr(
        "rtctl.views.status._PATIENCE", 3600.0
    )  # and a line for a slow rehearsal on the machine
    monkeypatch.setattr(
        system, "lock_memory", lambda: True
    )  # `doctor` would lock all of pytest's, for seconds

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["rtctl", *map(str, words)])
        common.console.cache_clear()
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code, *capsys.readouterr())

    return run


def pytest_addoption(parser):
    parser.addoption("--wall-clock", action="store_true", help="run the HIL scenarios in real time")
    parser.addoption(
        "--rig", metavar="FILE", help="run the fault-free HIL scenarios on this rig: IT WILL MOVE"
    )


def pytest_configure():
    """A signal that is ignored, as under nohup, would be ignored by the commands that tests send it to as well."""
    for number in (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(
                number, signal.default_int_handler if number == signal.SIGINT else lambda *_: None
            )


def pytest_collection_finish():
    """All that is imported lives to the end, so searching it for garbage is wasted."""
    gc.freeze()
    gc.set_threshold(50_000)
