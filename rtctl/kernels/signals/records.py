"""A signal as the tick holds it: a sum of terms. All but a table's rows lies inside, so that it can change live."""

from enum import IntEnum
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Array, Record, Table

MOST_TERMS, MOST_LINES, MOST_LEGS, TAPS = 8, 200, 100, 49
EARLY = 1e-9  # of a period: an edge that should fall on a tick must not be rounded to the next

Motion = tuple[float, float, float]  # a value, its rate and its acceleration


class Shape(IntEnum):
    STEP = 0  # a constant is a step at time 0
    CHIRP = 1  # a sine is a chirp that does not sweep
    STEPPED_SINE = 2
    RAMP = 3
    SQUARE = 4
    MULTISINE = 5
    NOISE = 6
    MOVE = 7
    TABLE = 8


class Term(Record):
    shape: Shape
    offset: float
    amplitude: float
    fade_in: float
    at: float  # when it begins
    repeat: float  # s, or 0
    phase: float
    omega: float
    alpha: float
    length: (
        float  # s: of a ramp or a square's high part; between knots of noise, or rows that are even
    )
    first: int  # its lines or legs
    count: int
    seed: int
    degree: int  # of a table's interpolation
    rest: float  # its value just before time 0


class Line(Record):
    """amplitude sin(omega (t - start))"""

    start: float
    omega: float
    amplitude: float


class Leg(Record):
    """A move from rest to rest."""

    start: float
    origin: float
    target: float
    jerking: float  # s that each of its four changes of acceleration takes
    pushing: float  # s at the peak acceleration, each way
    cruising: float
    peak: float


class Signal(Record):
    count: int
    restarts: int  # counts the live changes that take its time back to 0
    model: float  # 1 in a feed-forward that includes the model's
    creep: float  # a rate up to this is only a spline's ringing, and no motion
    terms: Annotated[list[Term], Array(MOST_TERMS)]
    lines: Annotated[list[Line], Array(MOST_LINES)]
    legs: Annotated[list[Leg], Array(MOST_LEGS)]
    taps: Annotated[NDArray[np.float64], Array(TAPS)]  # the low-pass of noise


class Source(Record):
    signal: Signal
    tables: Annotated[list[Table], Array(MOST_TERMS)]  # one for each term that has one


def tables_of(source: Source, role: str) -> dict[str, Table]:
    """Each term's place for a table, by the name that the log would give it."""
    return {f"{role}.{table_key(index)}": table for index, table in enumerate(source.tables)}


def table_key(term: int) -> str:
    """What the log calls a term's table, after the name of its signal."""
    return f"table{term + 1}" if term else "table"
