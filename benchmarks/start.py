"""From typing `rtctl run` to the first tick, beside importing numba and h5py: with the cache, and with an empty one."""

import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

import rtctl
from benchmarks.common import CHIRP, RTCTL, interleave, ratios, report, seconds


def until_first_tick(*, cached: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        log, brief = Path(folder, "run.h5"), ("--set", "duration=0.1 s", "--set", "expect=[]")
        environment = os.environ | ({} if cached else {"NUMBA_CACHE_DIR": folder})
        began = time.time()
        subprocess.run(
            [*RTCTL, "run", CHIRP, "-o", log, *brief],
            env=environment,
            capture_output=True,
            timeout=300,
        )
        return (
            datetime.fromisoformat(rtctl.open_log(log).header.attributes["started"]).timestamp()
            - began
        )


def importing(modules: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True))


def main() -> None:
    contenders = {
        "import": lambda: importing("numba, h5py"),
        "all its libraries": lambda: importing(
            "numba, h5py, pydantic.main, rich.progress, scipy.linalg, typer"
        ),
        "cached": lambda: until_first_tick(cached=True),
        "empty cache": lambda: until_first_tick(cached=False),
    }
    rounds = interleave(contenders, 5)
    for name in ("all its libraries", "cached", "empty cache"):
        report(name, rounds[name], " s")
        report(f"{name} / import numba, h5py", ratios(rounds[name], rounds["import"]))
