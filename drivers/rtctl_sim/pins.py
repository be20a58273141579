"""The pins: the shared memory between the HIL plant and whatever drives it.

That is the `hil` driver, or the stand-in for a card's C library, which is compiled against the
fields of `Pins` and the constants here. Outputs go to the plant through a queue of timed frames.
Readings come back in a small ring of frames. Times are on the bench's clock, in nanoseconds.

That clock is the system's monotonic one, or else it is virtual: the controller sets the time, and
the two sides take turns, so that a test is exact however busy the PC is.
"""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Frame, Record, helper
from rtctl.contract.frame import MAX_AXES, MAX_CHANNELS
from rtctl.jit.pointers import field_address, load_acquire, store_release
from rtctl.jit.record import Stored, address_of, offset_of
from rtctl.numerics.arrays import Values
from rtctl.simulation.blueprint import Blueprint
from rtctl.simulation.packing import FloatArray, floats_at
from rtctl.system.clock import Clock, now_ns
from rtctl.system.files import remove_file
from rtctl.system.semaphore import (
    SEMAPHORE_WORDS,
    acquire_within,
    create_semaphore,
    release,
    try_acquire,
)
from rtctl.system.shared_memory import SharedFile, shared_path

# These two are powers of two, so that a mask turns a frame's number into its index.
QUEUE = 8192  # frames of outputs that are kept
SHOWN = 16  # frames of readings that are kept
READINGS = 2 * MAX_AXES + MAX_CHANNELS  # the size of a frame of readings
NEVER = 2**62  # a time that is never reached

_NUMBER_BYTES = 8
_SPINS_BEFORE_SLEEP = 300  # empirical
# The plant counts as gone after so many waits of this length: 2 s in all.
_TURN_TIMEOUT_NS = 100_000_000
_MAX_TURN_TIMEOUTS = 20

_Semaphore = Annotated[NDArray[np.int64], Stored(np.int64, length=SEMAPHORE_WORDS)]
_PerAxis = Annotated[Values, Stored(length=MAX_AXES)]
_Text = Annotated[NDArray[np.uint8], Stored(np.uint8, length=16384)]


class Pins(Record):
    # Set once by the plant.
    ready: int  # cleared when the plant ends
    virtual: int  # whether the clock is virtual
    axes: int  # how many there are
    inputs: int
    outputs: int
    position_per_volt: _PerAxis
    position_at_zero: _PerAxis
    amplifier_gain: _PerAxis
    wiring: _Text  # see `describe_wiring`
    description: _Text  # the plant's settings, as JSON
    # Written by the plant. A frame of readings holds each axis's sensor in volts, then each axis's
    # true position, and then each input.
    shown: int  # the number of the newest frame
    readings: Annotated[Values, Stored(length=SHOWN * READINGS)]
    cable_pulled: int  # on the first axis: for a card, whose open input need not read the rail
    read_fails: int  # the status with which a read is to fail, or 0
    index_status: int  # if that is BAD_INDEX_IN_PLANT, these two say where the bad index was
    index_word: int
    write_fails: int
    stall_until_ns: int  # a write is to block until then
    # On the virtual clock the two sides take turns.
    plants_turn: _Semaphore
    controllers_turn: _Semaphore
    reached_ns: int  # how far the plant has run
    # Written by the controller.
    run_began_ns: int  # the time of tick 0, or NEVER
    approach_ns: int  # the plant sets its own rig file's, for a controller that does not
    enabled_until_ns: int  # the amplifier's enable line, for a card with a watchdog
    virtual_ns: int  # the virtual time, up to which the plant may run
    writes: int  # the number of frames so far
    # A write carries its time, so a plant that is running late still applies it at that time.
    write_times: Annotated[NDArray[np.int64], Stored(np.int64, length=QUEUE)]
    # QUEUE frames, each of every axis's volts and then every output. They reach past the end of
    # this record, as far as the rig needs.
    write_frames: Annotated[Values, Stored(length=QUEUE)]


def pins_path(bench: str) -> Path:
    return Path(shared_path(f"{bench}.pins"))


def describe_wiring(blueprint: Blueprint) -> str:
    """Returns the axes and channels as text, on which both sides of the pins must agree."""
    setup = blueprint.setup
    axes = []
    for axis in blueprint.axes:
        units = axis.setup.plant.units
        axes.append(f"{axis.setup.name or 'one'} ({', '.join(units[:2])})")
    parts = [f"axes {', '.join(axes)}"]
    for title, channels in (("inputs", setup.inputs), ("outputs", setup.outputs)):
        names = []
        for channel in channels:
            kind = "digital" if channel.digital else channel.unit
            names.append(f"{channel.name} ({kind})")
        if names:
            parts.append(f"{title} {', '.join(names)}")
    if setup.emergency_stop:
        parts.append(f"emergency_stop {setup.emergency_stop}")
    if setup.enable:
        parts.append(f"enable {setup.enable}")
    return "; ".join(parts)


def write_text(field: NDArray[np.uint8], text: str) -> None:
    """Stores the text, cut or padded with spaces to the field's length."""
    padded = text.encode()[: len(field)].ljust(len(field))
    field[:] = np.frombuffer(padded, np.uint8)


def read_text(field: NDArray[np.uint8]) -> str:
    return field.tobytes().decode(errors="replace").strip()


def create_pins(path: Path, axes: int, inputs: int, safe_outputs: Sequence[float]) -> Pins:
    """Creates the pins of a rig with so many axes and inputs, and with these safe outputs."""
    remove_file(path)  # left by a plant that was killed
    frame_width = axes + len(safe_outputs)
    queue_offset = offset_of(Pins, "write_frames")
    size = queue_offset + _NUMBER_BYTES * QUEUE * frame_width
    with closing(SharedFile.create(path, size)) as file:
        memory = file.map(writable=True)
    pins = Pins.over(memory)
    pins.axes = axes
    pins.inputs = inputs
    pins.outputs = len(safe_outputs)
    # A card may write only the first pin of a frame, so the channels start at their safe values.
    queue = np.frombuffer(memory, offset=queue_offset).reshape(QUEUE, frame_width)
    queue[:, axes:] = safe_outputs
    pins.run_began_ns = NEVER
    pins.enabled_until_ns = NEVER
    for name in ("plants_turn", "controllers_turn"):
        create_semaphore(address_of(pins) + offset_of(Pins, name))
    return pins


@helper
def bench_time_ns(pins: Pins, clock: Clock) -> int:
    return pins.virtual_ns if pins.virtual else now_ns(clock)


@helper
def queue_index(write_number: int) -> int:
    return write_number & (QUEUE - 1)


@helper
def output_frame(pins: Pins, write_number: int) -> FloatArray:
    """Returns a view of that write's frame in the queue."""
    offset = _NUMBER_BYTES * queue_index(write_number) * (pins.axes + pins.outputs)
    return floats_at(field_address(pins, "write_frames") + offset)


@helper
def readings_frame(pins: Pins, number: int) -> FloatArray:
    """Returns a view of that frame of readings."""
    offset = _NUMBER_BYTES * (number & (SHOWN - 1)) * READINGS
    return floats_at(field_address(pins, "readings") + offset)


@helper
def queue_outputs(pins: Pins, time_ns: int, frame: Frame) -> None:
    """Writes the frame's outputs to the pins. The plant sees all of them or none."""
    queued = output_frame(pins, pins.writes)
    for index in range(pins.axes):
        queued[index] = frame.axes[index].output / pins.amplifier_gain[index]
    for index in range(pins.outputs):
        queued[pins.axes + index] = frame.outputs[index]
    pins.write_times[queue_index(pins.writes)] = time_ns
    store_release(pins, "writes", pins.writes + 1)


@helper
def give_turn(semaphore: int) -> None:
    release(semaphore)


@helper
def wait_for_turn(semaphore: int, clock: Clock, timeout_ns: int) -> bool:
    """Returns whether the other side gave the turn within the timeout.

    It spins for a moment, in case that side has a core, and then sleeps, in case it needs this one.
    """
    for _ in range(_SPINS_BEFORE_SLEEP):
        if try_acquire(semaphore):
            return True
    return acquire_within(semaphore, clock, timeout_ns)


@helper
def pass_virtual_time(pins: Pins, clock: Clock, until_ns: int) -> bool:
    """Lets the plant run up to `until_ns`. Returns False if it does not answer."""
    store_release(pins, "virtual_ns", until_ns)
    give_turn(field_address(pins, "plants_turn"))
    timeouts = 0
    while load_acquire(pins, "reached_ns") < until_ns and timeouts < _MAX_TURN_TIMEOUTS:
        if not wait_for_turn(field_address(pins, "controllers_turn"), clock, _TURN_TIMEOUT_NS):
            timeouts += 1
    return timeouts < _MAX_TURN_TIMEOUTS
