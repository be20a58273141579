"""`rtctl.system.clock` by `clock_gettime` and `clock_nanosleep`."""

import sys
import time

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function
from rtctl.system.clock_record import Clock, set_time, stored_time_ns

_MONOTONIC = time.CLOCK_MONOTONIC
_WALL = time.CLOCK_REALTIME
_TIMER_ABSTIME = 1  # from <time.h>: sleep until a time, not for a time

_clock_gettime = c_function("clock_gettime")
_clock_nanosleep = c_function("clock_nanosleep", available=sys.platform == "linux")


def create_timer() -> int:
    return 0  # none is needed


@helper
def monotonic_ns(clock: Clock) -> int:
    _clock_gettime(_MONOTONIC, clock)
    return stored_time_ns(clock)


@helper
def utc_ns(clock: Clock) -> int:
    _clock_gettime(_WALL, clock)
    return stored_time_ns(clock)


@helper
def sleep_towards(clock: Clock, deadline_ns: int) -> None:
    set_time(clock, deadline_ns)
    _clock_nanosleep(_MONOTONIC, _TIMER_ABSTIME, clock, 0)
