"""The whole `rtctl tune configs/studies/tune_chosm.yaml`: its time, and the error that it finds."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.common import CONFIGS, RTCTL, report

STUDY = CONFIGS / "studies/tune_chosm.yaml"
ROUNDS = 3


def tune() -> tuple[float, float]:
    """Returns the wall time in s, and the worst rms error in m over the cases not searched."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*RTCTL, "tune", STUDY, "-o", Path(folder, "tuned.yaml"), "--json"]
        start = time.perf_counter()
        process = subprocess.run(command, capture_output=True, check=True, timeout=900)
        wall_time = time.perf_counter() - start
    return wall_time, json.loads(process.stdout)["unseen"]["rms_error"]


def main() -> None:
    tune()  # fills the cache of compiled code
    wall_times, rms_errors = zip(*(tune() for _ in range(ROUNDS)), strict=True)
    report("tune", wall_times, " s")
    report("tune: the worst rms error", [1e6 * rms_errors[0]], " µm")
