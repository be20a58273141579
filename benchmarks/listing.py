"""`rtctl show` on a folder of 500 logs, beside the same command on one of them."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import h5py

from benchmarks.common import (
    CONFIGS,
    RTCTL,
    SHORT_TRANSFER,
    interleave,
    measure_command,
    ratios,
    report,
    set_options,
)

LOGS = 500


def fill_folder(folder: Path, log: Path) -> Path:
    """Makes a folder of copies of the log, and returns it."""
    folder.mkdir()
    for number in range(LOGS):
        shutil.copy(log, folder / f"{number}.h5")
    return folder


def time_show(path: Path) -> float:
    """Returns the wall time of `rtctl show`, in s."""
    return measure_command(*RTCTL, "show", path).wall_time


def time_first_show(folder: Path) -> float:
    """Returns the same for a folder whose logs have all changed since it was last listed."""
    for path in folder.iterdir():
        path.touch()
    return time_show(folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "one.h5")
        options = set_options("duration=1 s", "expect=[]", SHORT_TRANSFER)
        measure_command(*RTCTL, "run", CONFIGS / "sine_pid.yaml", "--fast", "-o", log, *options)
        bare_log = Path(folder, "bare.h5")
        shutil.copy(log, bare_log)
        with h5py.File(bare_log, "r+") as file:
            del file["summary"]
        with_summaries = fill_folder(Path(folder, "runs"), log)
        without_summaries = fill_folder(Path(folder, "bare_runs"), bare_log)
        contenders = {
            "one log": partial(time_show, log),
            "for the first time": partial(time_first_show, with_summaries),
            "again": partial(time_show, with_summaries),
            "with no stored summaries": partial(time_first_show, without_summaries),
        }
        times = interleave(contenders, rounds=3)
    one_log_times = times.pop("one log")
    for name, values in times.items():
        report(name, values, " s")
        report(f"{name} / one log", ratios(values, one_log_times))
