"""Gets a thread the best timing that the system grants, and reports what that was.

A loop waits for its next tick in one of three ways, which `rig.realtime.wait` names:

- sleep: it sleeps until the deadline, and is late by the time that waking takes.
- spin: it polls the clock all the time. On Linux, that allows only ordinary priority.
- hybrid: it sleeps at real-time priority, and polls the clock for the last part of the period.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rtctl.realtime.pacing import Flag, Pacer, keep_awake
from rtctl.system import scheduling as system
from rtctl.system.clock import prepare_for_sleep

NO_CORE = -1

_MAX_SPIN_FRACTION = 0.6  # of a period, for which a hybrid wait polls; empirical


@dataclass(frozen=True)
class SchedulingConditions:
    """What the loop was really granted. The fields are attributes of the log."""

    wait: str = "none"  # sleep, spin or hybrid; virtual on a virtual clock; none if not paced
    scheduler: str = system.ORDINARY_SCHEDULER
    priority: int = 0
    core: int = NO_CORE
    memory_locked: bool = False
    system_settings: str = ""  # the names of the further settings that the system granted

    def configure(self, pacer: Pacer, rate: float, *, skips: bool) -> None:
        """Sets the pacer up to wait in this way at `rate`, in Hz. `skips` is as in `Pacer`."""
        period_ns = 1e9 / rate
        pacer.period_ns = period_ns
        pacer.spin_ns = int(self._spin_ns(period_ns))
        pacer.skips = skips
        pacer.rest_ns = int(system.REST_FRACTION * period_ns) if self.priority else 0
        prepare_for_sleep(pacer.clock)

    def _spin_ns(self, period_ns: float) -> float:
        if self.wait == "spin":
            return 2 * period_ns  # longer than any wait
        if self.wait == "hybrid":
            return min(system.WAKING_TIME_NS, _MAX_SPIN_FRACTION * period_ns)
        return 0


@contextmanager
def real_time(
    rate: float, wait: str, priority: int, core: system.Core | None
) -> Iterator[SchedulingConditions]:
    """Prepares the calling thread to run a loop at `rate`, in Hz, and yields what was granted.

    `wait` may also be auto. The thread keeps its priority and core afterwards.
    """
    system.prepare_thread("rtctl-loop")
    # A loop that never sleeps needs a system that does not throttle it, and a core to spare.
    may_spin_at_priority = not system.REST_FRACTION and system.usable_cores() > 1
    pinned_core = NO_CORE
    if core is not None and system.pin_thread(core.number):
        pinned_core = core.number
    if wait == "auto" and 1e9 / rate < system.MIN_SLEEPING_PERIOD_NS:
        wait = "spin"
    if wait == "spin" and not may_spin_at_priority:
        priority = 0
    granted_priority = system.raise_priority(priority)
    if wait == "auto":
        wait = "hybrid" if granted_priority else "spin"
    scheduler = system.REAL_TIME_SCHEDULER if granted_priority else system.ORDINARY_SCHEDULER
    done = Flag()
    if wait == "hybrid" and pinned_core != NO_CORE:
        _keep_core_awake_until(done, pinned_core)
    further_settings = system.timing_settings_in_force(
        has_priority=bool(granted_priority), sleeps=wait != "spin"
    )
    try:
        with further_settings as names:
            yield SchedulingConditions(
                wait=wait,
                scheduler=scheduler,
                priority=granted_priority,
                core=pinned_core,
                memory_locked=system.lock_memory(),
                system_settings=", ".join(names),
            )
    finally:
        done.raised = 1


def _keep_core_awake_until(done: Flag, core: int) -> None:
    """Starts a thread that spins on the core whenever that would otherwise be idle."""
    keep_awake.load()
    priority_dropped = threading.Event()

    def spin() -> None:
        system.pin_thread(core)
        # The thread may have inherited real-time priority, at which it would starve the loop.
        is_idle = system.become_idle()
        priority_dropped.set()
        if is_idle:
            keep_awake(done)

    threading.Thread(target=spin, daemon=True).start()
    priority_dropped.wait()
