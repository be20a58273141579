"""The commands' peak memory on a log of 650 s, beside that on one of 65 s."""

import tempfile
from pathlib import Path

from benchmarks.common import CONFIGS, RTCTL, measure_command, report

COMMANDS = (
    "show",
    "plot -o out.png",
    "export -o out.csv",
    "export -o out.mat",
    "replay",
    "replay -o out.h5",
    "replay --simulate",
    "replay --simulate -o out.h5",
    "replay --simulate --plot out.png",
)


def write_log(folder: str, duration: str) -> Path:
    """Simulates a run, and returns the path of its log."""
    log = Path(folder, f"{duration}.h5")
    options = ("--fast", "--set", f"duration={duration}", "-o", log)
    measure_command(*RTCTL, "run", CONFIGS / "sine_chosm.yaml", *options)
    return log


def peak_memory(command: str, log: Path) -> float:
    """Returns the command's peak memory in MB. What it writes is discarded."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            Path(folder, word) if word.startswith("out.") else word for word in command.split()
        ]
        return measure_command(*RTCTL, *arguments, log).peak_memory


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        short_log = write_log(folder, "65s")
        long_log = write_log(folder, "650s")
        for command in COMMANDS:
            peak_memory(command, short_log)  # compiling would raise the first peak
            short = peak_memory(command, short_log)
            long = peak_memory(command, long_log)
            report(f"{command}, 650 s / 65 s ({short:.0f} MB)", [long / short])
