"""Each command's peak memory on a log of 650 s, beside that on one of 65 s."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import CONFIGS, RTCTL, cost, interleave, ratios, report

DURATIONS = ("65s", "650s")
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


def peak(command: str, log: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        words = [
            Path(folder, word) if word.startswith("out.") else word for word in command.split()
        ]
        return cost(*RTCTL, *words, log)[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        logs = {duration: Path(folder, f"{duration}.h5") for duration in DURATIONS}
        for duration, log in logs.items():
            cost(
                *RTCTL,
                "run",
                CONFIGS / "sine_chosm.yaml",
                "--fast",
                "--set",
                f"duration={duration}",
                "-o",
                log,
            )
        for command in COMMANDS:
            peak(command, logs["65s"])  # compiling would raise the first peak
            rounds = interleave(
                {name: partial(peak, command, log) for name, log in logs.items()}, 1, warm_up=False
            )
            short, long = rounds.values()
            report(f"{command}, 650 s / 65 s ({short[0]:.0f} MB)", ratios(long, short))
