"""Tells the supervisor at once that the loop's thread, in another process, has died.

A system frees a killed process's memory before it closes its files or tells its parent, which
takes tens of milliseconds. It gives up a mutex before all that. So the loop's thread holds a mutex,
and the watchdog waits for it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

if sys.platform == "win32":
    from rtctl.system.windows.lifeline import Mutex
else:
    from rtctl.system.posix.lifeline import Mutex


class LifelineState(Enum):
    HELD = auto()
    RELEASED = auto()  # its holder has let go, or has not yet taken it
    DEAD = auto()  # its holder has died while holding it


class Lifeline:
    """A lifeline in 128 bytes of shared memory. It is taken once, before the first tick."""

    def __init__(self, address: int) -> None:
        self._mutex = Mutex(address)

    def create(self) -> None:
        """Initialises the memory. One process does this before any uses the lifeline."""
        self._mutex.create()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Holds the lifeline on the calling thread."""
        self._mutex.lock()
        try:
            yield
        finally:
            self._mutex.unlock()

    def wait(self, timeout: float) -> LifelineState:
        """Waits up to `timeout` seconds for the holder to let go or die. A death is told once."""
        try:
            was_abandoned = self._mutex.lock_within(timeout)
        except TimeoutError:
            return LifelineState.HELD
        self._mutex.unlock()
        return LifelineState.DEAD if was_abandoned else LifelineState.RELEASED
