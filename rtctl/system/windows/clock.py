"""`rtctl.system.clock` by the performance counter, and a waitable timer of high resolution."""

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function, field_address
from rtctl.system.clock_record import NS_PER_SECOND, Clock
from rtctl.system.windows.api import DWORD, HANDLE, POINTER, TEXT, declare

_HIGH_RESOLUTION = 2
_TIMER_ALL_ACCESS = 0x1F_0003
_INFINITE = -1
_NS_PER_FILE_TIME = 100  # Windows' unit of time
_FILE_TIME_OF_1970 = 116_444_736_000_000_000
_NS_PER_MS = 1_000_000

_create_timer = declare("kernel32", "CreateWaitableTimerExW", HANDLE, POINTER, TEXT, DWORD, DWORD)
_read_counter = c_function("QueryPerformanceCounter")
_read_frequency = c_function("QueryPerformanceFrequency")
_read_file_time = c_function("GetSystemTimePreciseAsFileTime")
_set_timer = c_function("SetWaitableTimer")
_wait_for = c_function("WaitForSingleObject")
_sleep_ms = c_function("Sleep")


def create_timer() -> int:
    """Returns a handle that stays open until the process ends, or 0."""
    return _create_timer(None, None, _HIGH_RESOLUTION, _TIMER_ALL_ACCESS)


@helper
def monotonic_ns(clock: Clock) -> int:
    # The frequency is read each time, since it may differ after a restart, and this code is cached.
    _read_counter(field_address(clock, "seconds"))
    _read_frequency(field_address(clock, "nanoseconds"))
    counts = clock.seconds
    frequency = clock.nanoseconds
    # In two parts, so that the product cannot overflow.
    return counts // frequency * NS_PER_SECOND + counts % frequency * NS_PER_SECOND // frequency


@helper
def utc_ns(clock: Clock) -> int:
    _read_file_time(field_address(clock, "seconds"))
    return (clock.seconds - _FILE_TIME_OF_1970) * _NS_PER_FILE_TIME


@helper
def sleep_towards(clock: Clock, deadline_ns: int) -> None:
    remaining_ns = max(0, deadline_ns - monotonic_ns(clock))
    clock.seconds = -1 - remaining_ns // _NS_PER_FILE_TIME  # a negative time counts from now
    if clock.timer and _set_timer(clock.timer, field_address(clock, "seconds"), 0, 0, 0, 0):
        _wait_for(clock.timer, _INFINITE)
    else:
        _sleep_ms(remaining_ns // _NS_PER_MS)
