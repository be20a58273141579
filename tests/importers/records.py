"""One made-up record, and ways to read it back."""

import re
import shlex

import numpy as np
import pytest
from scipy.signal import lsim

from rtctl.identification.measurement_reader import ColumnChoices, read_measurement
from rtctl.importers import read_record
from rtctl.importers.description import describe_record

TIME = np.arange(200) / 1000
U, Y = np.round(np.sin(40 * TIME), 5), np.round(0.25 + TIME + np.cos(40 * TIME) / 10, 6)
ROWS = [f"{t:.3f},{u:.5f},{y:.6f}" for t, u, y in zip(TIME, U, Y, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CSV = "time,u,y\n" + BODY
K, TAU = 0.04, 0.02


def read(path, **columns):
    return read_measurement(path, ColumnChoices(**{"input": "u", "output": "y"} | columns))[0]


def shown(*paths, **choices):
    return describe_record(read_record(paths, ColumnChoices(**choices))).to_json()


def notes(result):
    return "\n".join(result["notes"] if isinstance(result, dict) else result.notes)


def check(measurement, rows=slice(None)):
    np.testing.assert_allclose(
        [measurement.input, measurement.output], [U[rows], Y[rows]], rtol=1e-12, atol=1e-15
    )
    assert measurement.step == pytest.approx(1e-3, rel=1e-4)


def written(folder, text, encoding="utf-8", name="a.csv"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def table(titles, *columns, delimiter=","):
    return (
        titles
        + "\n"
        + "".join(delimiter.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


def cells(values, form):
    return [format(value, form) for value in values]


def plant(time, seed=0):
    """Returns a smooth input and the noisy position of K / (s (TAU s + 1)), by SciPy."""
    random, fine = np.random.default_rng(seed), np.linspace(0, time[-1], 20 * len(time))
    top = min(300, 0.4 * len(time) / time[-1])
    tones = zip(np.geomspace(3, top, 60), random.uniform(0, 7, 60), strict=True)
    u = sum(np.sin(omega * fine + phase) for omega, phase in tones) / 60
    y = np.interp(time, fine, lsim(([K], [TAU, 1, 0]), u, fine)[1])
    return np.interp(time, fine, u), y + random.normal(0, 1e-7, len(time))


def advice(message):
    """The first flag that a message gives with a value, as a shell would split it."""
    return shlex.split(
        re.search(r"""(?:give|or) (--[a-z-]+ (?!if )(?:"[^"]*"|'[^']*'|[^\s,;]+))""", message)[1]
    )
