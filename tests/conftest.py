import json
import sys
from typing import NamedTuple

import pytest

import rtctl
from rtctl.cli import common, main
from tests.support import experiment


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

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["rtctl", *map(str, words)])
        common.console.cache_clear()
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def sine_log(tmp_path_factory):
    """Four seconds of CHOSM against a sine. Copy it before changing it."""
    path = tmp_path_factory.mktemp("logs") / "sine.h5"
    rtctl.run(experiment("sine_chosm", "duration=4 s"), path, fast=True)
    return path
