"""The shared memory between the HIL plant and whatever drives it. Times are the bench's, in nanoseconds."""

import ctypes
import mmap
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from rtctl.contract import Record, helper
from rtctl.contract.record import Stored, address_of, dtype_of, offset_of
from rtctl.realtime import system
from rtctl.realtime.clock import WALL, Clock, now_ns, read_clock, set_time
from rtctl.realtime.pointers import c_function, field_address, load_acquire, store_release

QUEUE = 8192  # a power of two
NEVER = 2**62
_SPINS = 300

_Semaphore = Annotated[Any, Stored(np.int64, length=8)]
_sem_post, _sem_trywait, _sem_timedwait = (
    c_function(name, available=sys.platform == "linux") for name in ("sem_post", "sem_trywait", "sem_timedwait")
)


class Pins(Record):
    # Set once by the plant.
    ready: int
    virtual: int
    metres_per_volt: float
    metres_at_zero: float
    amplifier_gain: float
    # Written by the plant.
    sensor: float  # V
    shown: int  # readings so far
    true_position: float
    cable_pulled: int  # for a card, whose open input need not read the rail
    read_fails: int
    write_fails: int
    stall_until_ns: int
    # Written by the controller. Writes carry their time, so a plant that is late still applies them on time.
    run_began_ns: int
    approach_ns: int  # the plant sets its own rig file's, for a controller that does not
    enabled_until_ns: int  # the amplifier's enable line, for a card with a watchdog
    virtual_ns: int
    writes: int
    write_times: Annotated[Any, Stored(np.int64, length=QUEUE)]
    write_volts: Annotated[Any, Stored(length=QUEUE)]
    # On the virtual clock the two sides take turns.
    plants_turn: _Semaphore
    controllers_turn: _Semaphore
    reached_ns: int
    description: Annotated[Any, Stored(np.uint8, length=4096)]


def pins_path(bench: str) -> Path:
    return system.shared_path(f"{bench}.pins")


def create(path: Path) -> Pins:
    path.unlink(missing_ok=True)  # left by a plant that was killed
    descriptor = system.create_private(path, dtype_of(Pins).itemsize)
    pins = Pins.over(mmap.mmap(descriptor, 0))
    os.close(descriptor)
    pins.run_began_ns = pins.enabled_until_ns = NEVER
    for name in ("plants_turn", "controllers_turn"):
        ctypes.CDLL(None).sem_init(ctypes.c_void_p(address_of(pins) + offset_of(Pins, name)), 1, 0)
    return pins


@helper
def bench_time(pins: Pins, clock: Clock) -> int:
    return pins.virtual_ns if pins.virtual else now_ns(clock)


@helper
def put(pins: Pins, time_ns: int, volts: float) -> None:
    pins.write_times[pins.writes & (QUEUE - 1)] = time_ns
    pins.write_volts[pins.writes & (QUEUE - 1)] = volts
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
