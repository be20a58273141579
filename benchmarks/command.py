"""The whole `run --fast` command: its time beside importing numba and h5py, and its memory."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import (
    CHIRP,
    RTCTL,
    Usage,
    interleave,
    measure_command,
    peak_memories,
    ratios,
    report,
    set_options,
    wall_times,
)

TEN_TIMES_LONGER = ("duration=650 s", "expect=[]", "disturbance.start=5 rad/s")


def run_fast(*overrides: str) -> Usage:
    """Returns the time and the memory that the chirp takes."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "run.h5")
        return measure_command(*RTCTL, "run", CHIRP, "--fast", "-o", log, *set_options(*overrides))


def main() -> None:
    import_libraries = partial(measure_command, sys.executable, "-c", "import numba, h5py")
    usages = interleave({"run": run_fast, "import": import_libraries}, rounds=9)
    run_times = wall_times(usages["run"])
    report("run --fast", run_times, " s")
    report("run --fast / import numba, h5py", ratios(run_times, wall_times(usages["import"])))

    contenders = {"65 s": run_fast, "650 s": partial(run_fast, *TEN_TIMES_LONGER)}
    usages = interleave(contenders, rounds=3, warm_up=False)
    short = peak_memories(usages["65 s"])
    long = peak_memories(usages["650 s"])
    report("peak memory, 65 s", short, " MB")
    report("peak memory, 650 s / 65 s", ratios(long, short))
