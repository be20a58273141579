"""The whole `rtctl tune configs/studies/tune_chosm.yaml`, beside version 0.1."""

import json
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.common import CONFIGS, RTCTL, interleave, ratios, released, report, running_from


def tune(checkout: Path) -> tuple[float, float]:
    """The time, and the promise."""
    with tempfile.TemporaryDirectory() as folder:
        words = [
            *RTCTL,
            "tune",
            "configs/studies/tune_chosm.yaml",
            "-o",
            f"{folder}/tuned.yaml",
            "--json",
        ]
        began = time.perf_counter()
        done = subprocess.run(
            words, capture_output=True, check=True, timeout=900, **running_from(checkout)
        )
        return time.perf_counter() - began, json.loads(done.stdout)["unseen"]["rms_error"]


def main() -> None:
    with released() as checkout:
        rounds = interleave(
            {"released": partial(tune, checkout), "now": partial(tune, CONFIGS.parent)}, 3
        )
    walls = {name: [wall for wall, _ in own] for name, own in rounds.items()}
    for name, own in rounds.items():
        report(name, walls[name], " s")
        report(f"{name}: the worst rms error", [1e6 * own[0][1]], " µm")
    report("released / now", ratios(walls["released"], walls["now"]), at_least=8)
