"""The record through which compiled code reads a clock. Times are in nanoseconds."""

from rtctl.jit.compiler import helper
from rtctl.jit.record import Record

NS_PER_SECOND = 1_000_000_000


class Clock(Record):
    """Scratch space for the clock's calls. Each caller owns one.

    It begins as C's `struct timespec`, because compiled code has no stack variable to lend to C.
    """

    seconds: int
    nanoseconds: int
    # The addresses of two functions `int f(struct timespec *)` of a virtual clock, or 0.
    read: int
    sleep: int
    timer: int  # from `create_timer`, or 0


@helper
def set_time(clock: Clock, time_ns: int) -> None:
    """Stores a time in `clock`, for a call that takes a deadline."""
    clock.seconds = time_ns // NS_PER_SECOND
    clock.nanoseconds = time_ns % NS_PER_SECOND


@helper
def stored_time_ns(clock: Clock) -> int:
    return clock.seconds * NS_PER_SECOND + clock.nanoseconds
