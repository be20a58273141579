"""A signal that ends a command leaves no half-written file."""

import signal
import subprocess
import sys

import pytest

from tests.processes import IS_WINDOWS
from tests.support import PATIENCE

# The command sends itself the signal once it has begun to write.
SCRIPT = """
import importlib, os, signal, sys
from rtctl.cli import main

module, owner, name = sys.argv.pop(1).split(":")
number = signal.Signals[sys.argv.pop(1)]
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


def run_until_signal(folder, at, name, *arguments, **options):
    arguments = [sys.executable, "-c", SCRIPT, at, name, *arguments]
    return subprocess.run(arguments, cwd=folder, timeout=PATIENCE, **options).returncode


@pytest.mark.parametrize(
    ("at", "name", "arguments"),
    [
        (READING, "SIGTERM", ["export", "-o", "a.csv"]),
        (READING, "SIGHUP", ["export", "-o", "a.mat"]),
        ("matplotlib.figure:Figure:savefig", "SIGTERM", ["plot", "-o", "a.png"]),
        (APPENDING, "SIGTERM", ["replay", "-o", "a.h5"]),
        (APPENDING, "SIGHUP", ["replay", "--simulate", "-o", "a.h5"]),
    ],
)
def test_a_signal_ends_the_command_and_leaves_no_draft(sine_log, tmp_path, at, name, arguments):
    if IS_WINDOWS:
        name = "SIGBREAK"
    status = run_until_signal(tmp_path, at, name, *arguments, sine_log)
    assert status == (149 if IS_WINDOWS else -signal.Signals[name])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.linux
def test_under_nohup_a_hang_up_is_still_ignored(sine_log, tmp_path):
    ignore = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)}
    assert (
        run_until_signal(tmp_path, READING, "SIGHUP", "export", sine_log, "-o", "a.csv", **ignore)
        == 0
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
