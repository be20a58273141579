"""One run of 30 minutes: drift, memory and lost rows."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import rtctl
from benchmarks.common import CONFIGS, RTCTL
from rtctl.runner.paced.shared_run import live_runs

MINUTES = 30


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        words = [
            *RTCTL,
            "run",
            CONFIGS / "sine_chosm.yaml",
            "--set",
            f"duration={MINUTES} min",
            "-o",
            path,
        ]
        memory, behind = [], []
        with subprocess.Popen(
            words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            began = time.monotonic()
            for minute in range(1, MINUTES + 1):
                time.sleep(began + 60 * minute - time.monotonic())
                (run,) = (run for run in live_runs() if run.description.supervisor == process.pid)
                # By the wall clock, which the loop does not use. The least of several looks leaves out stalls.
                looks = []
                for _ in range(50):
                    slots = run.exchange.written
                    looks.append(
                        (time.time_ns() - run.exchange.started_ns) / 1e3 - 200 * (slots - 1)
                    )
                    time.sleep(0.00053)
                behind.append(min(looks))
                supervisor = psutil.Process(process.pid)
                memory.append(
                    [each.memory_info().rss / 1e6 for each in (supervisor, *supervisor.children())]
                )
        log = rtctl.open_log(path)
        whole = np.array_equal(log.signals["tick"], np.arange(5000 * (60 * MINUTES + 4.5) + 1))
        print(f"  {log.status}; {log.signals.rows:,} rows, {'none' if whole else 'SOME'} lost")
        print(f"  replay identical: {rtctl.replay(log).identical}")
        print(
            f"  behind the wall clock: {behind[0]:.0f} µs after 1 minute, {behind[-1]:.0f} µs after {MINUTES}"
        )
        for name, values in zip(("supervisor", "loop"), np.transpose(memory), strict=True):
            print(f"  {name}: {values[[0, 14, -1]].round()} MB after 1, 15 and {MINUTES} minutes")
        timing = log.timing
        late, worst = timing["late_ticks"] / timing["rows"], 1e3 * timing["lateness_max"]
        print(f"  {late:.3%} later than a period; at worst {worst:.1f} ms")
