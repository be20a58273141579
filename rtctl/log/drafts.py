"""Removes a file that is half written if a signal ends the process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

_ENDING = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)
]
_drafts: list[Path] = []


@contextmanager
def removed_if_killed(draft: Path) -> Iterator[None]:
    """The signal still ends the process. One that is ignored, or that has a handler, is left alone."""
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING if main and signal.getsignal(number) == signal.SIG_DFL]
    _drafts.append(draft)
    try:
        for number in taken:
            signal.signal(number, _remove_and_die)
        yield
    finally:
        _drafts.remove(draft)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _remove_and_die(number: int, frame: FrameType | None) -> None:
    """It raises nothing, because HDF5 may be in a call to Python."""
    for draft in _drafts:
        with suppress(OSError):
            draft.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
