"""Clocks, for compiled code."""

import sys
import time

from rtctl.contract import Record, helper
from rtctl.jit.pointers import c_function, call

MONOTONIC = getattr(time, "CLOCK_MONOTONIC", 0)
WALL = getattr(time, "CLOCK_REALTIME", 0)
_ABSOLUTE = 1

_clock_gettime = c_function("clock_gettime", available=sys.platform != "win32")
_clock_nanosleep = c_function("clock_nanosleep", available=sys.platform == "linux")


class Clock(Record):
    """It begins as C's timespec: compiled code has no stack variable to lend, so each caller owns one."""

    seconds: int
    nanoseconds: int
    read: int  # for a virtual clock, the addresses of `int f(struct timespec *)`; else 0
    sleep: int


@helper
def read_clock(clock: Clock, which: int) -> int:
    """Nanoseconds; always 0 on Windows."""
    if clock.read:
        call(clock.read, clock)
    else:
        _clock_gettime(which, clock)
    return clock.seconds * 1_000_000_000 + clock.nanoseconds


@helper
def now_ns(clock: Clock) -> int:
    return read_clock(clock, MONOTONIC)


@helper
def set_time(clock: Clock, time_ns: int) -> None:
    clock.seconds = time_ns // 1_000_000_000
    clock.nanoseconds = time_ns % 1_000_000_000


@helper
def sleep_until(clock: Clock, deadline_ns: int) -> None:
    while now_ns(clock) < deadline_ns:  # a signal may end a sleep early
        set_time(clock, deadline_ns)
        if clock.sleep:
            call(clock.sleep, clock)
        else:
            _clock_nanosleep(MONOTONIC, _ABSOLUTE, clock, 0)
