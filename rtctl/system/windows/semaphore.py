"""`rtctl.system.semaphore` as two counters that are polled.

Windows has no semaphore that lies in shared memory. hil/stand_in/system.c uses the same layout.
"""

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function, load_acquire, make_record_cast, store_release
from rtctl.jit.record import Record
from rtctl.system.clock_record import Clock
from rtctl.system.windows.clock import monotonic_ns

_YIELDING_TIME_NS = 20_000_000  # after this the other side counts as idle; empirical

_yield_core = c_function("SwitchToThread")
_sleep_ms = c_function("Sleep")


class _Counts(Record):
    released: int
    acquired: int


_counts_at = make_record_cast(_Counts)


def create_semaphore(address: int) -> None:
    """Does nothing, since new shared memory holds zeros."""


@helper
def release(address: int) -> None:
    counts = _counts_at(address)
    store_release(counts, "released", counts.released + 1)


@helper
def try_acquire(address: int) -> bool:
    counts = _counts_at(address)
    if load_acquire(counts, "released") == counts.acquired:
        return False
    counts.acquired += 1
    return True


@helper
def acquire_within(address: int, clock: Clock, timeout_ns: int) -> bool:
    start_ns = monotonic_ns(clock)
    while not try_acquire(address):
        waited_ns = monotonic_ns(clock) - start_ns
        if waited_ns > timeout_ns:
            return False
        if waited_ns < _YIELDING_TIME_NS:
            _yield_core()
        else:
            _sleep_ms(1)
    return True
