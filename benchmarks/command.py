"""The whole `run --fast` command: its time beside importing numba and h5py, and its memory against length."""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import CHIRP, RTCTL, cost, interleave, ratios, report


def run_fast(*words: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        return cost(*RTCTL, "run", CHIRP, "--fast", "-o", Path(folder, "run.h5"), *words)


def main() -> None:
    rounds = interleave(
        {"run": run_fast, "import": lambda: cost(sys.executable, "-c", "import numba, h5py")}, 9
    )
    run, floor = ([wall for wall, _ in rounds[name]] for name in ("run", "import"))
    report("run --fast", run, " s")
    report("run --fast / import numba, h5py", ratios(run, floor))

    longer = ("--set", "duration=650 s", "--set", "expect=[]", "--set", "disturbance.start=5 rad/s")
    rounds = interleave({"65 s": run_fast, "650 s": lambda: run_fast(*longer)}, 3, warm_up=False)
    short, long = ([memory for _, memory in values] for values in rounds.values())
    report("peak memory, 65 s", short, " MB")
    report("peak memory, 650 s / 65 s", ratios(long, short))
