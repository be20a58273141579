"""The system's clocks, for compiled code."""

import sys
import time

from rtctl.contract import Record, helper
from rtctl.realtime.pointers import c_function

MONOTONIC = getattr(time, "CLOCK_MONOTONIC", 0)
WALL = getattr(time, "CLOCK_REALTIME", 0)
_ABSOLUTE = 1

_clock_gettime = c_function("clock_gettime", available=sys.platform != "win32")
_clock_nanosleep = c_function("clock_nanosleep", available=sys.platform == "linux")


class Timespec(Record):
    """C's struct of that name. Compiled code has no stack variable to lend, so each caller owns one."""

    seconds: int
    nanoseconds: int


@helper
def read_clock(scratch: Timespec, clock: int) -> int:
    """Nanoseconds; always 0 on Windows."""
    _clock_gettime(clock, scratch)
    return scratch.seconds * 1_000_000_000 + scratch.nanoseconds


@helper
def now_ns(scratch: Timespec) -> int:
    return read_clock(scratch, MONOTONIC)


@helper
def set_time(scratch: Timespec, time_ns: int) -> None:
    scratch.seconds = time_ns // 1_000_000_000
    scratch.nanoseconds = time_ns % 1_000_000_000


@helper
def sleep_until(scratch: Timespec, deadline_ns: int) -> None:
    while now_ns(scratch) < deadline_ns:  # a signal may end a sleep early
        set_time(scratch, deadline_ns)
        _clock_nanosleep(MONOTONIC, _ABSOLUTE, scratch, 0)
