"""The shared memory between the HIL plant and whatever drives it. Times are the bench's, in nanoseconds."""

import ctypes
import mmap
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from rtctl.contract import Frame, Record, helper
from rtctl.contract.frame import MOST_AXES, MOST_CHANNELS
from rtctl.jit.pointers import c_function, field_address, load_acquire, store_release
from rtctl.jit.record import Stored, address_of, offset_of
from rtctl.realtime.clock import WALL, Clock, now_ns, read_clock, set_time
from rtctl.simulation.blueprint import Blueprint
from rtctl.simulation.packing import numbers_at
from rtctl.system import linux as system

QUEUE = 8192  # a power of two
SHOWN = 16  # frames of readings that are kept: a power of two
READINGS = 2 * MOST_AXES + MOST_CHANNELS  # in a frame, at most
NEVER = 2**62
_SPINS = 300

_Semaphore = Annotated[Any, Stored(np.int64, length=8)]
_sem_post, _sem_trywait, _sem_timedwait = (
    c_function(name, available=sys.platform == "linux")
    for name in ("sem_post", "sem_trywait", "sem_timedwait")
)


_EachAxis = Annotated[Any, Stored(length=MOST_AXES)]
_Text = Annotated[Any, Stored(np.uint8, length=16384)]


class Pins(Record):
    # Set once by the plant.
    ready: int
    virtual: int
    axes: int
    inputs: int
    outputs: int
    position_per_volt: _EachAxis
    position_at_zero: _EachAxis
    amplifier_gain: _EachAxis
    wiring: _Text
    description: _Text
    # Written by the plant. A frame of readings is each axis's sensor in volts, each true position, and each input.
    shown: int  # the number of the newest frame
    readings: Annotated[Any, Stored(length=SHOWN * READINGS)]
    cable_pulled: int  # on the first axis: for a card, whose open input need not read the rail
    read_fails: int  # with this status
    index_status: int  # if that is BAD_INDEX_IN_PLANT, these two are as in `Shared`
    index_word: int
    write_fails: int
    stall_until_ns: int
    # On the virtual clock the two sides take turns.
    plants_turn: _Semaphore
    controllers_turn: _Semaphore
    reached_ns: int
    # Written by the controller. Writes carry their time, so a plant that is late still applies them on time.
    run_began_ns: int
    approach_ns: int  # the plant sets its own rig file's, for a controller that does not
    enabled_until_ns: int  # the amplifier's enable line, for a card with a watchdog
    virtual_ns: int
    writes: int
    write_times: Annotated[Any, Stored(np.int64, length=QUEUE)]
    # QUEUE frames, of each axis's volts and each output. They reach past this record, as far as the rig needs.
    write_frames: Annotated[Any, Stored(length=QUEUE)]


def pins_path(bench: str) -> Path:
    return system.shared_path(f"{bench}.pins")


def wiring_of(blueprint: Blueprint) -> str:
    """What both sides of the pins must agree on."""
    setup = blueprint.setup
    axes = [
        f"{axis.name or 'one'} ({', '.join(axis.plant.units[:2])})" for axis, *_ in blueprint.axes
    ]
    parts = [f"axes {', '.join(axes)}"]
    for title, channels in (("inputs", setup.inputs), ("outputs", setup.outputs)):
        named = [
            f"{channel.name} ({'digital' if channel.digital else channel.unit})"
            for channel in channels
        ]
        if named:
            parts.append(f"{title} {', '.join(named)}")
    parts += [
        f"{key} {name}" for key in ("emergency_stop", "enable") if (name := getattr(setup, key))
    ]
    return "; ".join(parts)


def write_text(field: Any, text: str) -> None:
    field[:] = np.frombuffer(text.encode()[: len(field)].ljust(len(field)), np.uint8)


def read_text(field: Any) -> str:
    return str(field.tobytes().decode(errors="replace").strip())


def create(path: Path, axes: int, inputs: int, safe_outputs: Sequence[float]) -> Pins:
    path.unlink(missing_ok=True)  # left by a plant that was killed
    width, frames = axes + len(safe_outputs), offset_of(Pins, "write_frames")
    descriptor = system.create_private(path, frames + 8 * QUEUE * width)
    memory = mmap.mmap(descriptor, 0)
    os.close(descriptor)
    pins = Pins.over(memory)
    pins.axes, pins.inputs, pins.outputs = axes, inputs, len(safe_outputs)
    # For a card that writes only the first pin of a frame.
    np.frombuffer(memory, offset=frames).reshape(QUEUE, width)[:, axes:] = safe_outputs
    pins.run_began_ns = pins.enabled_until_ns = NEVER
    for name in ("plants_turn", "controllers_turn"):
        ctypes.CDLL(None).sem_init(ctypes.c_void_p(address_of(pins) + offset_of(Pins, name)), 1, 0)
    return pins


@helper
def bench_time(pins: Pins, clock: Clock) -> int:
    return pins.virtual_ns if pins.virtual else now_ns(clock)


@helper
def written_frame(pins: Pins, number: int) -> Any:
    return numbers_at(
        field_address(pins, "write_frames")
        + 8 * (number & (QUEUE - 1)) * (pins.axes + pins.outputs)
    )


@helper
def shown_frame(pins: Pins, number: int) -> Any:
    return numbers_at(field_address(pins, "readings") + 8 * (number & (SHOWN - 1)) * READINGS)


@helper
def put(pins: Pins, time_ns: int, frame: Frame) -> None:
    """The plant sees the whole frame or none of it."""
    written = written_frame(pins, pins.writes)
    for index in range(pins.axes):
        written[index] = frame.axes[index].output / pins.amplifier_gain[index]
    for index in range(pins.outputs):
        written[pins.axes + index] = frame.outputs[index]
    pins.write_times[pins.writes & (QUEUE - 1)] = time_ns
    store_release(pins, "writes", pins.writes + 1)


@helper
def give_turn(semaphore: int) -> None:
    _sem_post(semaphore)


@helper
def await_turn(semaphore: int, clock: Clock, timeout_ns: int) -> bool:
    """Spins for a moment, in case the other side has a core, and then sleeps, in case it needs this one."""
    for _ in range(_SPINS):
        if _sem_trywait(semaphore) == 0:
            return True
    set_time(clock, read_clock(clock, WALL) + timeout_ns)
    return _sem_timedwait(semaphore, clock) == 0


@helper
def pass_virtual_time(pins: Pins, clock: Clock, until_ns: int) -> bool:
    """Lets the plant run up to `until_ns`. False if it does not answer."""
    store_release(pins, "virtual_ns", until_ns)
    give_turn(field_address(pins, "plants_turn"))
    silences = 0
    while load_acquire(pins, "reached_ns") < until_ns and silences < 20:
        silences += not await_turn(field_address(pins, "controllers_turn"), clock, 100_000_000)
    return silences < 20
