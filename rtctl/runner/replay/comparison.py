"""How a recomputed run compares with its log."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.runner.engine.result import Result


class Difference(NamedTuple):
    rms: float
    peak: float


@dataclass
class Replay:
    compared: (
        str  # the output, or after a simulation the position; of several, the one that differs most
    )
    identical: bool = True
    first_difference: int | None = None  # a tick
    signal: str | None = None  # one that differs at that tick
    rows: int = 0
    rms_difference: float = 0.0
    peak_difference: float = 0.0
    notes: list[str] = field(default_factory=list)
    result: Result | None = None  # the recomputed run, if it was kept
    unit: str = ""  # of `compared`
    differences: dict[str, Difference] = field(
        default_factory=dict
    )  # of every output, or every position
    units: dict[str, str] = field(default_factory=dict)  # of those


def comparing(names: list[str], units: Mapping[str, str]) -> Replay:
    differences = dict.fromkeys(names, Difference(0.0, 0.0))
    return Replay(
        names[0],
        unit=units[names[0]],
        differences=differences,
        units={name: units[name] for name in names},
    )


def note_difference(outcome: Replay, tick: int, signal: str) -> None:
    if outcome.first_difference is None or tick < outcome.first_difference:
        outcome.identical, outcome.first_difference, outcome.signal = False, int(tick), signal


def compare(outcome: Replay, logged: dict[str, NDArray[Any]], rows: NDArray[Any]) -> None:
    """Adds rows that stand side by side. Equal means equal bits, though any NaN equals any other."""
    for name, values in logged.items():
        ours = rows[name]
        if ours.dtype.kind == "f":
            values = values.astype(np.float64, copy=False)
            differs = (ours.view(np.int64) != values.view(np.int64)) & ~(
                np.isnan(ours) & np.isnan(values)
            )
        else:
            differs = ours != values
        if differs.any():
            note_difference(outcome, rows["tick"][differs.argmax()], name)
    for name, (rms, peak) in outcome.differences.items():
        with np.errstate(all="ignore"):
            difference = np.nan_to_num(rows[name] - logged[name], nan=0, posinf=0, neginf=0)
            squares = rms**2 * outcome.rows + float(np.square(difference).sum())
        rms, peak = (
            math.sqrt(squares / max(outcome.rows + len(rows), 1)),
            max(peak, np.abs(difference).max(initial=0)),
        )
        outcome.differences[name] = Difference(rms, float(peak))
    outcome.rows += len(rows)
    outcome.compared = max(outcome.differences, key=outcome.differences.__getitem__)
    outcome.rms_difference, outcome.peak_difference = outcome.differences[outcome.compared]
    outcome.unit = outcome.units[outcome.compared]
