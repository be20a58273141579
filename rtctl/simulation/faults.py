"""Faults that a rig file injects at given times."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self

from pydantic import ValidationInfo, field_validator, model_validator

from rtctl.contract import FieldError, Options, Record, Seconds, helper
from rtctl.contract.options import ANY_CASE
from rtctl.jit.record import Stored, dtype_of, memory_of
from rtctl.units.quantities import Duration, parse_quantity, present_units

MOST_FAULTS = 16
IO_ERROR = -5  # the status of a read or write that fails


class Kind(IntEnum):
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


_SIZED_READINGS = ("sensor_spike", "sensor_offset", "sensor_stuck")


class FaultOptions(Options):
    sizes: ClassVar[dict[str, str]] = dict.fromkeys(_SIZED_READINGS, "m") | {
        "load_step": "N"
    }  # their units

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
    def _in_the_faults_unit(cls, value: Any, info: ValidationInfo) -> float:
        if info.data.get("type") not in cls.sizes:
            raise ValueError(f"belongs only to {', '.join(cls.sizes)}: remove it")
        return parse_quantity(value, cls.sizes[info.data["type"]])

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.type in self.sizes and self.size is None and self.type != "sensor_stuck":
            unit = present_units().of(self.sizes[self.type])
            raise FieldError(
                "size", f"is missing: add it, in {unit}" if unit else "is missing: add it"
            )
        if self.type == "loop_stall" and not (self.duration and self.duration <= 60):
            raise FieldError("duration", 'is needed, up to 60 s: add it, such as "duration: 3 ms"')
        if self.at is None and (self.duration or self.every or self.type == "sensor_spike"):
            raise FieldError("at", 'is missing: say when, such as "at: 2 s"')
        if self.every and self.every <= (self.duration or 0):
            raise FieldError("every", "is not longer than the duration: lengthen it")
        return self


class InputFaultOptions(FaultOptions):
    sizes: ClassVar[dict[str, str]] = dict.fromkeys(_SIZED_READINGS, "U")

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
    kind: Kind
    start: float
    duration: float
    every: float
    size: float


class Faults(Record):
    count: int
    planned: Annotated[Any, Stored(dtype_of(Fault), length=MOST_FAULTS)]
    # What is in effect now.
    active: int  # one bit per kind
    spike: float
    load: float
    drift: float  # m/s
    stall_left: float


def plan(options: Sequence[FaultOptions], period: float) -> Faults:
    faults = Faults(count=len(options))
    for index, fault in enumerate(options):
        brief = fault.type == "sensor_spike" or fault.every
        record = Fault(
            kind=Kind[fault.type.upper()],
            start=-1e12
            if fault.at is None
            else fault.at - 1e-9,  # so that rounding cannot miss the tick
            duration=fault.duration or (period if brief else math.inf),
            every=fault.every or math.inf,
            size=fault.size or 0.0,
        )
        faults.planned[index] = memory_of(record)[0]
    return faults


@helper
def update(faults: Faults, time: float) -> None:
    faults.active = 0
    faults.spike = faults.load = faults.drift = faults.stall_left = 0.0
    for index in range(faults.count):
        fault = faults.planned[index]
        since = time - fault.start
        if since >= fault.every:
            since -= fault.every * math.floor(since / fault.every)
        if 0.0 <= since < fault.duration:
            faults.active |= 1 << fault.kind
            if fault.kind == Kind.SENSOR_SPIKE or fault.kind == Kind.SENSOR_OFFSET:
                faults.spike += fault.size
            elif fault.kind == Kind.LOAD_STEP:
                faults.load += fault.size
            elif fault.kind == Kind.SENSOR_STUCK:
                faults.drift += fault.size
            elif fault.kind == Kind.LOOP_STALL:
                faults.stall_left = fault.duration - since


class _Faulty(Protocol):
    active: int


@helper
def has(faults: _Faulty, kind: Kind) -> bool:
    return (faults.active >> kind.value) & 1 != 0
