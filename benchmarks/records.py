"""Reading a CSV of a million rows, beside numpy.loadtxt."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import interleave, ratios, report, time_call
from rtctl.identification.measurement_reader import ColumnChoices, read_measurement

ROWS = 1_000_000


def time_reading(path: Path) -> float:
    """Returns the seconds that rtctl takes to read the file."""
    return time_call(read_measurement, path, ColumnChoices(input="u", output="y"))


def main() -> None:
    time = np.arange(ROWS) / 5000
    table = np.column_stack([time, np.sin(time), np.cos(time)])
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.csv")
        np.savetxt(plain, table, fmt="%.6f", delimiter=",", header="time,u,y [mm]", comments="")
        decimal_commas = Path(folder, "decimal_commas.csv")
        decimal_commas.write_text(plain.read_text().replace(",", ";").replace(".", ","))
        with_words = Path(folder, "with_words.csv")
        with_words.write_text(plain.read_text().replace("\n", ",on\n"))
        contenders = {
            "numpy": partial(time_call, np.loadtxt, plain, delimiter=",", skiprows=1),
            "plain": partial(time_reading, plain),
            "decimal commas": partial(time_reading, decimal_commas),
            "a column of words": partial(time_reading, with_words),
        }
        times = interleave(contenders, rounds=7)
    numpy_times = times.pop("numpy")
    report("numpy.loadtxt", numpy_times, " s")
    for name, values in times.items():
        report(f"{name} / loadtxt", ratios(values, numpy_times))
