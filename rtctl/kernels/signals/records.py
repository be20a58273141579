"""A signal as the tick holds it: a sum of terms.

All but a table's rows lies inside the record, so that it can change live. Logs hold these fields.
"""

from enum import IntEnum
from typing import Annotated

from rtctl.contract import Array, Record, Table
from rtctl.numerics.arrays import Values

MAX_TERMS = 8
MAX_LINES = 200
MAX_LEGS = 100
NOISE_TAPS = 49
# As a fraction of a period: an edge that should fall on a tick must not be rounded to the next.
EDGE_TOLERANCE = 1e-9

Motion = tuple[float, float, float]  # a value, its rate and its acceleration


class Shape(IntEnum):
    """The waveform of a term. Logs hold these numbers, so they must not change."""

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
    """One summand of a signal: offset + fade × shape. Each shape uses only some of the fields."""

    shape: Shape
    offset: float
    amplitude: float  # of noise, the rms; of a table, the scale
    fade_in: float  # s over which the shape is faded in linearly
    at: float  # s: when it begins
    repeat: float  # s after which it begins again, or 0
    phase: float  # rad: a chirp is sin((omega + alpha t) t + phase)
    omega: float
    alpha: float
    # In s: a ramp's rise, a square's high part, the spacing of noise's knots or of even table rows.
    length: float
    first: int  # the index of its first line or leg in the signal
    count: int  # of its lines or legs
    seed: int
    degree: int  # of a table's interpolation
    rest: float  # its value just before time 0


class Line(Record):
    """One sine of a multisine or a stepped sine: amplitude sin(omega (t - start))."""

    start: float
    omega: float
    amplitude: float


class Leg(Record):
    """A move from rest to rest."""

    start: float  # s
    origin: float
    target: float
    jerking: float  # s that each of its four changes of acceleration takes
    pushing: float  # s at the peak acceleration, each way
    cruising: float  # s at the top speed
    peak: float  # the acceleration, with the sign of the move


class Signal(Record):
    count: int  # of its terms
    restarts: int  # counts the live changes that take its time back to 0
    model: float  # 1 in a feed-forward that includes the model's
    creep: float  # a rate up to this is only a spline's ripple, and gets no friction feed-forward
    terms: Annotated[list[Term], Array(MAX_TERMS)]
    lines: Annotated[list[Line], Array(MAX_LINES)]
    legs: Annotated[list[Leg], Array(MAX_LEGS)]
    taps: Annotated[Values, Array(NOISE_TAPS)]  # the FIR low-pass of noise terms


class Source(Record):
    """A signal, with the tables that its terms read."""

    signal: Signal
    tables: Annotated[list[Table], Array(MAX_TERMS)]  # one for each term that has one


def tables_of(source: Source, role: str) -> dict[str, Table]:
    """Returns each term's slot for a table, under the name that the log would give it."""
    return {f"{role}.{table_key(index)}": table for index, table in enumerate(source.tables)}


def table_key(term: int) -> str:
    """Returns what the log calls a term's table, after the name of its signal."""
    return f"table{term + 1}" if term else "table"
