"""Runs side by side, compared with the same runs alone."""

from contextlib import ExitStack

import numpy as np

import rtctl
from rtctl import simd
from rtctl.runner.engine.unpaced import Simulation, simulate_quietly


def bits_without_nan(values):
    return np.where(values == values, values, 0).tobytes()


def compare(experiments):
    """Asserts that each run logs the same bits in the lanes as alone. Returns their statuses."""
    alone = [simulate_quietly(experiment) for experiment in experiments]
    names = list(alone[0].signals)
    with ExitStack() as stack:
        runs = [stack.enter_context(Simulation(experiment).opened()) for experiment in experiments]
        batches = [[] for _ in runs]
        for number, rows in simd.play(runs, names, compiles=True):
            batches[number].append({name: rows[name].copy() for name in names})
        for run, run_batches, expected in zip(runs, batches, alone, strict=True):
            for name in names:
                actual = np.concatenate([batch[name] for batch in run_batches])
                assert bits_without_nan(actual) == bits_without_nan(expected.signals[name]), name
            assert run.ending(run.header()).reason == expected.stop_reason
    return [result.status for result in alone]


KERNEL = """
import math
from typing import Annotated
import numba
import numpy as np
from rtctl.contract import Array, Record, kernel

WEIGHTS = np.array([1.0, 0.5, 0.25])

@numba.njit(fastmath=True, error_model="numpy")
def sloppy(x):
    return 3.0 * x + 0.1

class Gains(Record):
    n: int
    three: int = 3

class State(Record):
    found: float
    count: int
    counts: Annotated[int, Array(4)]
    past: Annotated[float, Array(8)]

@kernel(Gains, State)
def step(gains, state, sample):
    sample.control = -1000.0 * sample.error
    x = 1e4 * sample.error
"""


def with_kernel(folder, lines, counts=range(5), source=KERNEL):
    (folder / "mine.py").write_text(source + "".join(f"    {line}\n" for line in lines.split(";")))
    text = "duration: 0.2 s\nreference: 9 mm\ncontroller: {type: 'mine.py:step', n: 0}"
    (folder / "mine.yaml").write_text(text)
    return [
        rtctl.load(folder / "mine.yaml", None, {"controller.n": n, "rig.driver.seed": k})
        for k, n in enumerate(counts)
    ]
