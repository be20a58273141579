"""Gets a thread the best timing that the system grants, and says what that was."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rtctl.realtime.pacing import Flag, Pacer, keep_awake
from rtctl.system import linux as system

_LONGEST_SPIN_NS = 120_000
_REST = 0.12  # of a period: Linux stops a real-time thread for 50 ms once it has run for 0.95 s of a second
_SHORTEST_HYBRID_PERIOD_NS = 100_000  # below it, waking takes up the whole period


@dataclass(frozen=True)
class Conditions:
    """What was really granted."""

    wait: str = "none"
    scheduler: str = "SCHED_OTHER"
    priority: int = 0
    core: int = -1
    memory_locked: bool = False

    def set_up(self, pacer: Pacer, rate: float, *, skips: bool) -> None:
        period = 1e9 / rate
        spin = {"spin": 2 * period, "hybrid": min(_LONGEST_SPIN_NS, 0.6 * period)}.get(self.wait, 0)
        pacer.period_ns, pacer.spin_ns, pacer.skips = period, int(spin), skips
        pacer.rest_ns = int(_REST * period) if self.priority else 0


@contextmanager
def real_time(
    rate: float, wait: str, priority: int, core: system.Core | None
) -> Iterator[Conditions]:
    """For the calling thread. `wait` is auto, spin, hybrid (sleep, then spin) or sleep."""
    system.prepare_thread("rtctl-loop")
    pinned = core.number if core is not None and system.pin_thread(core.number) else -1
    if wait == "auto" and 1e9 / rate < _SHORTEST_HYBRID_PERIOD_NS:
        wait = "spin"
    # Never spin without a pause at real-time priority: the kernel would stop the loop for 50 ms a second.
    granted = system.raise_priority(0 if wait == "spin" else priority)
    if wait == "auto":
        wait = "hybrid" if granted else "spin"
    done = Flag()
    if wait == "hybrid" and pinned >= 0:
        _start_idler(done)
    try:
        yield Conditions(
            wait, "SCHED_FIFO" if granted else "SCHED_OTHER", granted, pinned, system.lock_memory()
        )
    finally:
        done.raised = 1


def _start_idler(done: Flag) -> None:
    keep_awake.load()
    idle = threading.Event()

    def spin() -> None:
        may_spin = system.become_idle()
        idle.set()
        if may_spin:
            keep_awake(done)

    threading.Thread(target=spin, daemon=True).start()
    idle.wait()
