"""How soon the pin is safe after `rtctl stop --now`, and after a kill of the loop, on HIL."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL

import numpy as np

from benchmarks.common import CONFIGS, RTCTL, ratios, report, set_options, time_call
from hil.runner import plant, read_pins
from rtctl.runner.paced.shared_run import live_runs
from tests.support import eventually

ROUNDS = 20
OVERRIDES = ("duration=60 s", "disturbance=0", "rig.transfer={lift: 0.5 s, settle: 0.1 s}")
SCRIPT = Path(sys.executable).with_name("rtctl")  # the command as it is typed
APPROACH_ROWS = 4000  # after these, the approach is over


def time_bare_python() -> float:
    """Returns the milliseconds that an interpreter takes to start and end."""
    return 1e3 * time_call(subprocess.run, [sys.executable, "-c", "pass"], check=True)


def _run_in_its_experiment():
    """Returns a live run whose approach is over, or None."""
    for run in live_runs():
        if run.exchange.written > APPROACH_ROWS:
            return run
    return None


def time_to_safe_pin(*, kill: bool) -> tuple[float, float]:
    """Returns the milliseconds to a safe pin, and those of a bare interpreter during that run."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = [*RTCTL, "run", CONFIGS / "sine_pid.yaml", "--rig", CONFIGS / "rigs/hil.yaml"]
        command += ["--no-rehearsal", "-o", folder / "run.h5", *set_options(*OVERRIDES)]
        with (
            plant(folder, {}, process=True),
            subprocess.Popen(command, stdout=DEVNULL, stderr=DEVNULL),
        ):
            run = eventually(_run_in_its_experiment)
            python_time = float(np.median([time_bare_python() for _ in range(3)]))
            assert not run.last_row["trip"], "this machine stalled the run"
            start_ns = time.monotonic_ns()
            if kill:
                kill(run.exchange.loop_process)
            else:
                stop = [SCRIPT, "stop", "--now"]
                subprocess.run(stop, check=True, stdout=DEVNULL, stderr=DEVNULL)
        pins = read_pins(folder)
        last_driven = np.flatnonzero(pins["volts"])[-1]
        return (pins["time_ns"][last_driven + 1] - start_ns) / 1e6, python_time


def main() -> None:
    stop_times = []
    python_times = []
    kill_times = []
    # A folder of its own keeps `stop --now` from the user's other runs.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as shared_memory:
        os.environ["RTCTL_SHM_DIR"] = shared_memory
        for _ in range(ROUNDS):
            stop_time, python_time = time_to_safe_pin(kill=False)
            stop_times.append(stop_time)
            python_times.append(python_time)
            kill_time, _ = time_to_safe_pin(kill=True)
            kill_times.append(kill_time)
        del os.environ["RTCTL_SHM_DIR"]
    report("from starting `rtctl stop --now` to a safe pin", stop_times, " ms")
    report("that over `python -c pass`", ratios(stop_times, python_times))
    report("from kill -9 of the loop to a safe pin", kill_times, " ms")
