"""Reads the system's clocks and sleeps on them, from compiled code. Times are in nanoseconds."""

import sys

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import call
from rtctl.system.clock_record import Clock, set_time, stored_time_ns

if sys.platform == "win32":
    from rtctl.system.windows.clock import create_timer, monotonic_ns, sleep_towards, utc_ns
else:
    from rtctl.system.posix.clock import create_timer, monotonic_ns, sleep_towards, utc_ns

__all__ = ["Clock", "now_ns", "prepare_for_sleep", "sleep_until", "wall_time_ns"]


def prepare_for_sleep(clock: Clock) -> None:
    """Lets `sleep_until` wake as punctually as the system can. Called from Python."""
    if not clock.timer:
        clock.timer = create_timer()


@helper
def _virtual_time_ns(clock: Clock) -> int:
    call(clock.read, clock)
    return stored_time_ns(clock)


@helper
def now_ns(clock: Clock) -> int:
    """Returns the monotonic time, which is `time.perf_counter_ns` in every process."""
    return _virtual_time_ns(clock) if clock.read else monotonic_ns(clock)


@helper
def wall_time_ns(clock: Clock) -> int:
    """Returns the time since 1970, in UTC."""
    return _virtual_time_ns(clock) if clock.read else utc_ns(clock)


@helper
def sleep_until(clock: Clock, deadline_ns: int) -> None:
    """Returns once `now_ns` has reached the deadline."""
    while now_ns(clock) < deadline_ns:  # a sleep may end early
        if clock.sleep:
            set_time(clock, deadline_ns)
            call(clock.sleep, clock)
        else:
            sleep_towards(clock, deadline_ns)
