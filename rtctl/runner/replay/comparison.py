"""How a recomputed run compares with its log."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.runner.engine.result import Result


@dataclass
class Replay:
    compared: str  # what the differences are of: "output" in V, or after a simulation "position" in m
    identical: bool = True
    first_difference: int | None = None  # a tick
    signal: str | None = None  # one that differs at that tick
    rows: int = 0
    rms_difference: float = 0.0
    peak_difference: float = 0.0
    notes: list[str] = field(default_factory=list)
    result: Result | None = None  # the recomputed run, if it was kept


def note_difference(outcome: Replay, tick: int, signal: str) -> None:
    if outcome.first_difference is None or tick < outcome.first_difference:
        outcome.identical, outcome.first_difference, outcome.signal = False, int(tick), signal


def compare(outcome: Replay, logged: dict[str, NDArray[Any]], rows: NDArray[Any]) -> None:
    """Adds rows that stand side by side. Equal means equal bits, though any NaN equals any other."""
    for name, values in logged.items():
        ours = rows[name]
        if ours.dtype.kind == "f":
            values = values.astype(np.float64, copy=False)
            differs = (ours.view(np.int64) != values.view(np.int64)) & ~(np.isnan(ours) & np.isnan(values))
        else:
            differs = ours != values
        if differs.any():
            note_difference(outcome, rows["tick"][differs.argmax()], name)
    with np.errstate(all="ignore"):
        difference = np.nan_to_num(rows[outcome.compared] - logged[outcome.compared], nan=0, posinf=0, neginf=0)
        squares = outcome.rms_difference**2 * outcome.rows + float(np.square(difference).sum())
    outcome.rows += len(rows)
    outcome.rms_difference = math.sqrt(squares / max(outcome.rows, 1))
    outcome.peak_difference = max(outcome.peak_difference, float(np.abs(difference).max(initial=0)))
