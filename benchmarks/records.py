"""Reading a CSV of a million rows, beside numpy.loadtxt."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import interleave, ratios, report, seconds
from rtctl.identification.measurement_reader import ColumnChoices, read_measurement


def main() -> None:
    time = np.arange(1_000_000) / 5000
    with tempfile.TemporaryDirectory() as folder:
        plain, german, worded = (
            Path(folder, f"{name}.csv") for name in ("plain", "german", "worded")
        )
        np.savetxt(
            plain,
            np.c_[time, np.sin(time), np.cos(time)],
            "%.6f",
            ",",
            header="time,u,y [mm]",
            comments="",
        )
        german.write_text(plain.read_text().replace(",", ";").replace(".", ","))
        worded.write_text(plain.read_text().replace("\n", ",on\n"))

        def read(path: Path) -> float:
            return seconds(lambda: read_measurement(path, ColumnChoices(input="u", output="y")))

        rounds = interleave(
            {
                "numpy": lambda: seconds(lambda: np.loadtxt(plain, delimiter=",", skiprows=1)),
                "plain": lambda: read(plain),
                "decimal commas": lambda: read(german),
                "a column of words": lambda: read(worded),
            },
            rounds=7,
        )
    report("numpy.loadtxt", rounds["numpy"], " s")
    report("plain / loadtxt", ratios(rounds["plain"], rounds["numpy"]))
    for name in ("decimal commas", "a column of words"):
        report(f"{name} / loadtxt", ratios(rounds[name], rounds["numpy"]))
