"""Identifying the full sweep, beside simulating and logging it; and how that grows with length."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import (
    CONFIGS,
    RTCTL,
    Usage,
    interleave,
    measure_command,
    peak_memories,
    ratios,
    report,
    wall_times,
)

PERIODS = 20
LONG_PERIODS = 65  # gives three times the rows


def simulate(log: Path, periods: int) -> Usage:
    """Writes the log of the sweep, and returns what that took."""
    log.unlink(missing_ok=True)
    options = ("--fast", "--set", f"disturbance.periods={periods}", "-o", log)
    return measure_command(*RTCTL, "run", CONFIGS / "identify.yaml", *options)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        short_log = Path(folder, "short.h5")
        long_log = Path(folder, "long.h5")
        simulate(short_log, PERIODS)
        simulate(long_log, LONG_PERIODS)
        contenders = {
            "short": partial(measure_command, *RTCTL, "identify", short_log),
            "long": partial(measure_command, *RTCTL, "identify", long_log),
            "run": partial(simulate, Path(folder, "again.h5"), PERIODS),
        }
        usages = interleave(contenders, rounds=5)
    short = usages["short"]
    long = usages["long"]
    report("identify, 2.8 million rows", wall_times(short), " s")
    report("identify / run --fast", ratios(wall_times(short), wall_times(usages["run"])))
    report("time for three times the rows", ratios(wall_times(long), wall_times(short)))
    report("memory for three times the rows", ratios(peak_memories(long), peak_memories(short)))
