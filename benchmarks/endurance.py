"""One run of 30 minutes: drift, memory and lost rows."""

import subprocess
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL

import numpy as np
import psutil

import rtctl
from benchmarks.common import CONFIGS, RTCTL
from rtctl.runner.paced.shared_run import live_runs

MINUTES = 30
RATE = 5000  # Hz
TRANSFER_TIME = 4.5  # s, of the approach and the park together
_POLLS = 50
_POLL_INTERVAL = 0.00053  # s; no multiple of the period


def lag_behind_wall_clock(supervisor_id: int) -> float:
    """Returns how far the loop is behind the wall clock, which it does not use, in µs.

    It is the least of several readings, which leaves out stalls.
    """
    (run,) = (run for run in live_runs() if run.description.supervisor == supervisor_id)
    lags = []
    for _ in range(_POLLS):
        last_tick = run.exchange.written - 1
        elapsed = (time.time_ns() - run.exchange.started_ns) / 1e3
        lags.append(elapsed - 1e6 / RATE * last_tick)
        time.sleep(_POLL_INTERVAL)
    return min(lags)


def resident_memory(supervisor_id: int) -> list[float]:
    """Returns the memory of the supervisor and of the loop's process, in MB."""
    supervisor = psutil.Process(supervisor_id)
    return [process.memory_info().rss / 1e6 for process in (supervisor, *supervisor.children())]


def main() -> None:
    lags = []
    memory = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        command = [*RTCTL, "run", CONFIGS / "sine_chosm.yaml"]
        command += ["--set", f"duration={MINUTES} min", "-o", path]
        with subprocess.Popen(command, stdout=DEVNULL, stderr=DEVNULL) as process:
            start = time.monotonic()
            for minute in range(1, MINUTES + 1):
                time.sleep(start + 60 * minute - time.monotonic())
                lags.append(lag_behind_wall_clock(process.pid))
                memory.append(resident_memory(process.pid))

        log = rtctl.open_log(path)
        all_ticks = np.arange(RATE * (60 * MINUTES + TRANSFER_TIME) + 1)
        lost = "none" if np.array_equal(log.signals["tick"], all_ticks) else "SOME"
        print(f"  {log.status}; {log.signals.rows:,} rows, {lost} lost")
        print(f"  replay identical: {rtctl.replay(log).identical}")
        print(
            f"  behind the wall clock: {lags[0]:.0f} µs after 1 minute, "
            f"{lags[-1]:.0f} µs after {MINUTES}"
        )
        for name, values in zip(("supervisor", "loop"), np.transpose(memory), strict=True):
            print(f"  {name}: {values[[0, 14, -1]].round()} MB after 1, 15 and {MINUTES} minutes")
        timing = log.timing
        late = timing["late_ticks"] / timing["rows"]
        print(f"  {late:.3%} later than a period; at worst {1e3 * timing['lateness_max']:.1f} ms")
