"""Faults that a rig file injects at given times: their keys, and which are in effect at a tick.

`sensors` and `rig` carry out the effects. A new fault needs a `FaultKind`, its name in the `type`
of `FaultOptions`, and a test of `has(faults, kind)` where it acts.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, ClassVar, Literal, Protocol, Self

from pydantic import ValidationInfo, field_validator, model_validator

from rtctl.contract import Array, FieldError, Options, Record, Seconds, helper
from rtctl.contract.options import ANY_CASE
from rtctl.jit.record import memory_of
from rtctl.units.quantities import Duration, current_axis_units, parse_quantity

MAX_FAULTS = 16
IO_ERROR = -5  # the status of a read or write that fails
MAX_STALL = 60  # s
_LONG_AGO = -1e12  # s: the start of a fault that is there from the beginning
_ROUNDING = 1e-9  # s by which a fault starts early, so that rounding cannot miss its tick


class FaultKind(IntEnum):
    """A fault's `type`. The value is the number of its bit in `Faults.active`."""

    SENSOR_FROZEN = 0
    SENSOR_NAN = 1
    SENSOR_SPIKE = 2
    CABLE_PULLED = 3
    ACTUATOR_DEAD = 4
    ACTUATOR_REVERSED = 5
    LOAD_STEP = 6
    IO_ERROR = 7
    WRITE_ERROR = 8
    LOOP_STALL = 9
    SENSOR_OFFSET = 10
    SENSOR_STUCK = 11
    SENSOR_REVERSED = 12
    JAMMED = 13
    EMERGENCY_STOP = 14


_SENSOR_FAULTS_WITH_SIZE = ("sensor_spike", "sensor_offset", "sensor_stuck")


class FaultOptions(Options):
    """One entry of an axis's `faults`."""

    # The types that take a size, with its unit.
    sizes: ClassVar[dict[str, str]] = dict.fromkeys(_SENSOR_FAULTS_WITH_SIZE, "m") | {
        "load_step": "N"
    }

    type: Annotated[
        Literal[
            "sensor_frozen",
            "sensor_nan",
            "sensor_spike",
            "sensor_offset",
            "sensor_stuck",
            "sensor_reversed",
            "cable_pulled",
            "actuator_dead",
            "actuator_reversed",
            "jammed",
            "load_step",
            "io_error",
            "write_error",
            "loop_stall",
            "emergency_stop",
        ],
        ANY_CASE,
    ]
    at: Seconds | None = None  # in the log's time; without it, the fault is there from the start
    duration: Duration | None = None
    every: Duration | None = None
    size: float | None = None

    @field_validator("size", mode="before")
    @classmethod
    def _parse_size(cls, value: object, info: ValidationInfo) -> float:
        if info.data.get("type") not in cls.sizes:
            raise ValueError(f"belongs only to {', '.join(cls.sizes)}: remove it")
        return parse_quantity(value, cls.sizes[info.data["type"]])

    @model_validator(mode="after")
    def _check_required_keys(self) -> Self:
        if self.type in self.sizes and self.size is None and self.type != "sensor_stuck":
            unit = current_axis_units().of(self.sizes[self.type])
            hint = f"add it, in {unit}" if unit else "add it"
            raise FieldError("size", f"is missing: {hint}")
        if self.type == "loop_stall" and not (self.duration and self.duration <= MAX_STALL):
            hint = 'add it, such as "duration: 3 ms"'
            raise FieldError("duration", f"is needed, up to {MAX_STALL} s: {hint}")
        if self.at is None and (self.duration or self.every or self.type == "sensor_spike"):
            raise FieldError("at", 'is missing: say when, such as "at: 2 s"')
        if self.every and self.every <= (self.duration or 0):
            raise FieldError("every", "is not longer than the duration: lengthen it")
        return self


class InputFaultOptions(FaultOptions):
    """One entry of an input channel's `faults`. Its size is in the channel's unit."""

    sizes: ClassVar[dict[str, str]] = dict.fromkeys(_SENSOR_FAULTS_WITH_SIZE, "U")

    type: Annotated[
        Literal[
            "sensor_frozen",
            "sensor_nan",
            "sensor_spike",
            "sensor_offset",
            "sensor_stuck",
            "sensor_reversed",
            "cable_pulled",
        ],
        ANY_CASE,
    ]


class Fault(Record):
    """A planned fault. Its times are in seconds, and infinite where they do not apply."""

    kind: FaultKind
    start: float
    duration: float
    every: float
    size: float


class Faults(Record):
    """The faults of one axis or input channel."""

    count: int
    planned: Annotated[list[Fault], Array(MAX_FAULTS)]
    # What is in effect at present.
    active: int  # one bit for each `FaultKind`
    offset: float  # added to the reading
    load: float  # N
    drift: float  # of a stuck sensor, per second
    stall_left: float  # s


def plan_faults(options: Sequence[FaultOptions], period: float) -> Faults:
    """Returns the record of these faults, for a loop whose tick lasts `period` seconds."""
    faults = Faults(count=len(options))
    for index, fault in enumerate(options):
        if fault.duration:
            duration = fault.duration
        elif fault.type == "sensor_spike" or fault.every:
            duration = period
        else:
            duration = math.inf
        record = Fault(
            kind=FaultKind[fault.type.upper()],
            start=_LONG_AGO if fault.at is None else fault.at - _ROUNDING,
            duration=duration,
            every=fault.every or math.inf,
            size=fault.size or 0.0,
        )
        memory_of(faults)["planned"][0, index] = memory_of(record)[0]
    return faults


@helper
def activate_faults(faults: Faults, time: float) -> None:
    """Works out which faults are in effect at this time of the log, and sums their sizes."""
    faults.active = 0
    faults.offset = 0.0
    faults.load = 0.0
    faults.drift = 0.0
    faults.stall_left = 0.0
    for index in range(faults.count):
        fault = faults.planned[index]
        elapsed = time - fault.start
        if elapsed >= fault.every:
            elapsed -= fault.every * math.floor(elapsed / fault.every)
        if 0.0 <= elapsed < fault.duration:
            faults.active |= 1 << fault.kind
            if fault.kind == FaultKind.SENSOR_SPIKE or fault.kind == FaultKind.SENSOR_OFFSET:
                faults.offset += fault.size
            elif fault.kind == FaultKind.LOAD_STEP:
                faults.load += fault.size
            elif fault.kind == FaultKind.SENSOR_STUCK:
                faults.drift += fault.size
            elif fault.kind == FaultKind.LOOP_STALL:
                faults.stall_left = fault.duration - elapsed


class _ActiveFaults(Protocol):
    """`Faults`, or the whole rig."""

    active: int


@helper
def is_active(faults: _ActiveFaults, kind: FaultKind) -> bool:
    """Returns whether a fault of this kind is in effect."""
    return (faults.active >> kind.value) & 1 != 0
