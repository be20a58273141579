"""A signal that ends a command leaves no half-written file."""

import signal
import subprocess
import sys

import pytest

from tests.support import PATIENCE

# The command sends itself the signal once it has begun to write.
SCRIPT = """
import importlib, os, signal, sys
from rtctl.cli import main

module, owner, name = sys.argv.pop(1).split(":")
number = int(sys.argv.pop(1))
owner = getattr(importlib.import_module(module), owner)
real = getattr(owner, name)

def interrupted(*arguments, **options):
    result = real(*arguments, **options)
    if os.listdir():
        signal.raise_signal(number)
    return result

setattr(owner, name, interrupted)
main()
"""
READING = "rtctl.log.reader:_SignalsOnDisk:batches"
APPENDING = "rtctl.log.writer:LogWriter:append"


def run_until_signal(folder, at, number, *arguments, **options):
    arguments = [sys.executable, "-c", SCRIPT, at, str(int(number)), *arguments]
    return subprocess.run(arguments, cwd=folder, timeout=PATIENCE, **options).returncode


@pytest.mark.parametrize(
    ("at", "number", "arguments"),
    [
        (READING, signal.SIGTERM, ["export", "-o", "a.csv"]),
        (READING, signal.SIGHUP, ["export", "-o", "a.mat"]),
        ("matplotlib.figure:Figure:savefig", signal.SIGTERM, ["plot", "-o", "a.png"]),
        (APPENDING, signal.SIGTERM, ["replay", "-o", "a.h5"]),
        (APPENDING, signal.SIGHUP, ["replay", "--simulate", "-o", "a.h5"]),
    ],
)
def test_a_signal_ends_the_command_and_leaves_no_draft(sine_log, tmp_path, at, number, arguments):
    assert run_until_signal(tmp_path, at, number, *arguments, sine_log) == -number
    assert list(tmp_path.iterdir()) == []


def test_under_nohup_a_hang_up_is_still_ignored(sine_log, tmp_path):
    ignore = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)}
    assert (
        run_until_signal(
            tmp_path, READING, signal.SIGHUP, "export", sine_log, "-o", "a.csv", **ignore
        )
        == 0
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
