"""How soon the pin is safe after `rtctl stop --now`, and after a kill of the loop: HIL, on the wall clock."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import CONFIGS, RTCTL, ratios, report
from hil.runner import plant, read_pins
from rtctl.runner.paced.shared_run import live_runs
from tests.support import eventually, sets

ROUNDS = 20
RUN = ["duration=60 s", "disturbance=0", "rig.transfer={lift: 0.5 s, settle: 0.1 s}"]
SCRIPT = Path(sys.executable).with_name("rtctl")  # the command as it is typed


def bare_python() -> float:
    began = time.monotonic_ns()
    subprocess.run([sys.executable, "-c", "pass"], check=True)
    return (time.monotonic_ns() - began) / 1e6


def until_safe(kill: bool) -> tuple[float, float]:
    """Milliseconds to a safe pin, and those of a bare interpreter beside the same run."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = [
            *RTCTL,
            "run",
            CONFIGS / "sine_pid.yaml",
            "--rig",
            CONFIGS / "rigs/hil.yaml",
            "--no-rehearsal",
        ]
        words += ["-o", folder / "run.h5", *sets(RUN)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with plant(folder, {}, process=True), subprocess.Popen(words, **quiet):
            run = eventually(
                lambda: next((run for run in live_runs() if run.exchange.written > 4000), None)
            )
            bare = float(np.median([bare_python() for _ in range(3)]))
            assert not run.last_row["trip"], "this machine stalled the run"
            began = time.monotonic_ns()
            if kill:
                os.kill(run.exchange.loop_process, 9)
            else:
                subprocess.run([SCRIPT, "stop", "--now"], check=True, **quiet)
        pins = read_pins(folder)
        return (pins["time_ns"][np.flatnonzero(pins["volts"])[-1] + 1] - began) / 1e6, bare


def main() -> None:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as shared:
        os.environ["RTCTL_SHM_DIR"] = shared
        rounds = [(*until_safe(kill=False), until_safe(kill=True)[0]) for _ in range(ROUNDS)]
        del os.environ["RTCTL_SHM_DIR"]
    stops, bare, kills = zip(*rounds, strict=True)
    report("from starting `rtctl stop --now` to a safe pin", stops, " ms")
    report("that over `python -c pass`", ratios(stops, bare))
    report("from kill -9 of the loop to a safe pin", kills, " ms")
