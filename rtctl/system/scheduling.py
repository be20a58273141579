"""Cores, priorities and locked memory: what a thread asks of the system to keep its deadlines.

A function acts on the calling thread, and threads that it starts later inherit the setting. A
refusal is no error: the result says what was granted, and the log records that.
"""

import ctypes
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rtctl.system.local_socket import NameClaim, claim_name

# The scheduling policies' names, as logs and `rtctl doctor` give them.
REAL_TIME_SCHEDULER = "SCHED_FIFO"
ORDINARY_SCHEDULER = "SCHED_OTHER"

_THIS_THREAD = 0
_BACKGROUND_NICENESS = 10  # the default of nice(1)
# From <sys/mman.h> and <linux/prctl.h>.
_MCL_CURRENT = 1
_PR_SET_NAME = 15
_PR_SET_TIMERSLACK = 29


@dataclass
class Core:
    """A core for a loop. Other rtctl loops avoid it for as long as this object lives."""

    number: int
    claim: NameClaim | None  # None if the user chose a core that another loop has claimed


def usable_cores() -> int:
    """Returns the number of cores on which this thread may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(allowed_cores())
    return os.cpu_count() or 1


def allowed_cores() -> set[int]:
    """Returns the numbers of the cores on which this thread may run."""
    return os.sched_getaffinity(_THIS_THREAD)


def isolated_cores() -> set[int]:
    """Returns the cores that the kernel keeps other programs off."""
    try:
        listing = Path("/sys/devices/system/cpu/isolated").read_text()  # such as "1,4-7"
    except OSError:
        return set()
    cores: set[int] = set()
    for span in listing.replace(",", " ").split():
        first, _, last = span.partition("-")
        cores.update(range(int(first), int(last or first) + 1))
    return cores


def claim_core(wanted: int | None, *, lowest: bool = False) -> Core | None:
    """Returns the `wanted` core, or else one that no other rtctl loop uses, if there is any.

    A control loop gets an isolated core if possible, and else the highest. With `lowest`, the HIL
    plant gets the lowest core that is not isolated, which leaves the best to the control loop.
    """
    if wanted is not None:
        return Core(wanted, claim_name(f"core-{wanted}"))
    isolated = isolated_cores()
    ordinary = sorted(allowed_cores() - isolated)
    candidates = ordinary if lowest else [*sorted(isolated), *reversed(ordinary)]
    for number in candidates:
        claim = claim_name(f"core-{number}")
        if claim is not None:
            return Core(number, claim)
    return None


def restrict_to_cores(cores: set[int]) -> bool:
    """Lets this thread run on those cores alone. Returns whether that was granted."""
    try:
        os.sched_setaffinity(_THIS_THREAD, cores)
    except (OSError, OverflowError):
        return False
    return True


def pin_thread(core: int) -> bool:
    """Lets this thread run on one core alone. Returns whether that was granted."""
    return restrict_to_cores({core})


@contextmanager
def away_from(core: int) -> Iterator[None]:
    """Keeps this thread off the loop's core, unless that is the only one."""
    allowed = allowed_cores()
    os.sched_setaffinity(_THIS_THREAD, (allowed - {core}) or allowed)
    try:
        yield
    finally:
        os.sched_setaffinity(_THIS_THREAD, allowed)


def raise_priority(priority: int) -> int:
    """Asks for a real-time priority, or failing that for the highest that this user may have.

    Returns the priority that was granted. With 0, asked for or returned, the thread is ordinary.
    """
    import resource

    user_limit, _ = resource.getrlimit(resource.RLIMIT_RTPRIO)
    for attempt in (priority, min(priority, user_limit)):
        if attempt > 0 and _set_policy(os.SCHED_FIFO, attempt):
            return attempt
    _set_policy(os.SCHED_OTHER, 0)  # in case a real-time policy was inherited
    return 0


def may_raise_priority() -> bool:
    """Returns whether real-time priority would be granted. It tries on a thread of its own."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(raise_priority, 1).result() > 0


def become_idle() -> bool:
    """Lets this thread run only when its core has nothing else to do. Returns whether granted."""
    return _set_policy(os.SCHED_IDLE, 0)


def become_background() -> None:
    """Lowers this thread's priority below that of ordinary programs."""
    os.nice(_BACKGROUND_NICENESS)


def _set_policy(policy: int, priority: int) -> bool:
    with suppress(OSError):
        os.sched_setscheduler(_THIS_THREAD, policy, os.sched_param(priority))
        return True
    return False


def lock_memory() -> bool:
    """Keeps the process's present pages from being paged out. Returns whether that was granted.

    Future pages are left out: a tick maps none, and a failure to lock one would fail an allocation.
    """
    return bool(ctypes.CDLL(None).mlockall(_MCL_CURRENT) == 0)


def unlock_memory() -> None:
    ctypes.CDLL(None).munlockall()


def prepare_thread(name: str) -> None:
    """Names this thread for `top`, and removes the 50 µs by which Linux may extend its sleeps."""
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_NAME, name.encode(), 0, 0, 0)
    slack_ns = ctypes.c_ulong(1)  # 0 would select the default
    libc.prctl(_PR_SET_TIMERSLACK, slack_ns, 0, 0, 0)
