"""Reads the system's clocks and sleeps on them, from compiled code. Times are in nanoseconds."""

import sys
import time

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function, call
from rtctl.jit.record import Record

_MONOTONIC = getattr(time, "CLOCK_MONOTONIC", 0)
_WALL = getattr(time, "CLOCK_REALTIME", 0)
_TIMER_ABSTIME = 1  # from <time.h>: sleep until a time, not for a time
_NS_PER_SECOND = 1_000_000_000

_clock_gettime = c_function("clock_gettime", available=sys.platform != "win32")
_clock_nanosleep = c_function("clock_nanosleep", available=sys.platform == "linux")


class Clock(Record):
    """Scratch space for the clock's calls. Each caller owns one.

    It begins as C's `struct timespec`, because compiled code has no stack variable to lend to C.
    """

    seconds: int
    nanoseconds: int
    # The addresses of two functions `int f(struct timespec *)` of a virtual clock, or 0.
    read: int
    sleep: int


@helper
def _read_clock(clock: Clock, clock_id: int) -> int:
    """Returns the time of the virtual clock, or else of that system clock. It is 0 on Windows."""
    if clock.read:
        call(clock.read, clock)
    else:
        _clock_gettime(clock_id, clock)
    return clock.seconds * _NS_PER_SECOND + clock.nanoseconds


@helper
def now_ns(clock: Clock) -> int:
    """Returns the monotonic time, which is the same in every process."""
    return _read_clock(clock, _MONOTONIC)


@helper
def wall_time_ns(clock: Clock) -> int:
    """Returns the time since 1970, in UTC."""
    return _read_clock(clock, _WALL)


@helper
def set_time(clock: Clock, time_ns: int) -> None:
    """Stores a time in `clock`, for a call that takes a deadline."""
    clock.seconds = time_ns // _NS_PER_SECOND
    clock.nanoseconds = time_ns % _NS_PER_SECOND


@helper
def sleep_until(clock: Clock, deadline_ns: int) -> None:
    """Returns once `now_ns` has reached the deadline."""
    while now_ns(clock) < deadline_ns:  # a signal may end a sleep early
        set_time(clock, deadline_ns)
        if clock.sleep:
            call(clock.sleep, clock)
        else:
            _clock_nanosleep(_MONOTONIC, _TIMER_ABSTIME, clock, 0)
