"""A user's compiled code may never return, and Python cannot interrupt it. So it gets a thread that can be left."""

import threading
from collections.abc import Callable
from typing import TypeVar

from rtctl.errors import InputError

T = TypeVar("T")
_LOOK, _LOOKS = 0.1, 50  # s; counted, so that a pause of the whole machine is no hang
_LOOKS_ONCE_ASKED = 5


class Endless(InputError):
    """A tick has not ended."""


def unless_endless(
    ticks: Callable[[], T],
    progress: Callable[[], int],
    asked_to_end: Callable[[], bool] = lambda: False,
) -> T:
    """Raises `Endless` if `progress` stands still. The thread then spins until the process ends."""
    results: list[T] = []
    thread = threading.Thread(target=lambda: results.append(ticks()), daemon=True)
    thread.start()
    seen, silent = progress(), 0
    thread.join(_LOOK)
    while thread.is_alive():
        thread.join(_LOOK)
        silent, seen = (silent + 1 if progress() == seen else 0), progress()
        if silent >= (_LOOKS_ONCE_ASKED if asked_to_end() else _LOOKS):
            raise Endless(
                f"a tick has not ended in {_LOOK * silent:.2g} s, so a kernel, block or plant of yours loops for ever: "
                "give each of its loops a bound"
            )
    return results[0]
