"""`rtctl.system.semaphore` as two counters, and an event for a waiter that has gone to sleep.

Windows has no semaphore that lies in shared memory, and a handle means nothing to another process.
So the memory holds the event's name. hil/stand_in/system.c uses the same layout.
"""

import ctypes
import os

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import (
    c_function,
    field_address,
    load_acquire,
    make_record_cast,
    store_release,
)
from rtctl.jit.record import Record, offset_of
from rtctl.system.clock_record import Clock
from rtctl.system.windows.clock import monotonic_ns

# Longer than a turn or a waking usually takes, so that neither side need sleep (empirical).
_SPINNING_TIME_NS = 100_000
_NS_PER_MS = 1_000_000
_NAME_BYTES = 12  # as hexadecimal digits, with their prefix, they fit into the five spare words

_open_event = c_function("CreateEventA")  # a handle has only 32 significant bits
_set_event = c_function("SetEvent")
_wait_for = c_function("WaitForSingleObject")
_close_handle = c_function("CloseHandle")


class _Semaphore(Record):
    released: int
    acquired: int
    is_waiter_asleep: int
    event_name: int  # the first of its words


_semaphore_at = make_record_cast(_Semaphore)


def create_semaphore(address: int) -> None:
    """The rest is zeros already, as all new shared memory is."""
    name = f"rtctl-{os.urandom(_NAME_BYTES).hex()}".encode()
    ctypes.memmove(address + offset_of(_Semaphore, "event_name"), name, len(name))


@helper
def release(address: int) -> None:
    semaphore = _semaphore_at(address)
    store_release(semaphore, "released", semaphore.released + 1)
    if load_acquire(semaphore, "is_waiter_asleep"):
        event = _open_event(0, 0, 0, field_address(semaphore, "event_name"))
        _set_event(event)
        _close_handle(event)


@helper
def try_acquire(address: int) -> bool:
    semaphore = _semaphore_at(address)
    if load_acquire(semaphore, "released") == semaphore.acquired:
        return False
    semaphore.acquired += 1
    return True


@helper
def acquire_within(address: int, clock: Clock, timeout_ns: int) -> bool:
    spin_end_ns = monotonic_ns(clock) + _SPINNING_TIME_NS
    while monotonic_ns(clock) < spin_end_ns:
        if try_acquire(address):
            return True
    semaphore = _semaphore_at(address)
    store_release(semaphore, "is_waiter_asleep", 1)
    event = _open_event(0, 0, 0, field_address(semaphore, "event_name"))
    # A release from before the event existed shows in the counters. An event may be from an
    # earlier release, which was acquired by the counters alone.
    is_acquired = try_acquire(address)
    while not is_acquired and _wait_for(event, timeout_ns // _NS_PER_MS) == 0:
        is_acquired = try_acquire(address)
    store_release(semaphore, "is_waiter_asleep", 0)
    _close_handle(event)
    return is_acquired
