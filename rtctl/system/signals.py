"""Ctrl-C, and the other ways in which a user or the system asks a process to end.

A signal is passed around as a plain number: `name_of` names it, and the exit status of a command
that it ended is 128 more. Python lets only the main thread set handlers, so on other threads the
context managers here do nothing.
"""

import errno
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

CTRL_C: int = signal.SIGINT

Handler = Callable[[int], object]  # takes the signal's number


def _existing(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def name_of(number: int) -> str:
    """Returns a name such as SIGINT."""
    return signal.Signals(number).name


def raise_again(number: int) -> None:
    """Delivers a signal that was held back while a run parked, so that it has its usual effect."""
    signal.raise_signal(number)


@contextmanager
def handling_termination(handler: Handler, *, ignore_suspend: bool) -> Iterator[None]:
    """Calls `handler` for each signal that would end the process, in place of ending it.

    A hang-up that is ignored, as under nohup, stays ignored. `ignore_suspend` disables Ctrl-Z.
    """
    previous = {}
    if _in_main_thread():
        for number in _existing("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
            under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                previous[number] = signal.signal(number, lambda number, _: handler(number))
        if ignore_suspend:
            for number in _existing("SIGTSTP"):
                previous[number] = signal.signal(number, signal.SIG_IGN)
    try:
        yield
    finally:
        for number, old_handler in previous.items():
            # None stands for a handler that was not set from Python.
            signal.signal(number, signal.SIG_DFL if old_handler is None else old_handler)


def handle_termination_from_now_on(handler: Handler) -> None:
    """Calls `handler` on Ctrl-C, a request to terminate or a hang-up, until the process ends."""
    for number in _existing("SIGINT", "SIGTERM", "SIGHUP"):
        signal.signal(number, lambda number, _: handler(number))


@contextmanager
def cleanup_before_termination(cleanup: Callable[[], None]) -> Iterator[None]:
    """Calls `cleanup` if a signal is about to end the process without unwinding the stack.

    The signal still ends the process. One that is ignored, or has a handler, is left alone.
    """

    def clean_up_and_die(number: int, frame: object) -> None:
        cleanup()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    fatal = []
    if _in_main_thread():
        candidates = _existing("SIGTERM", "SIGHUP", "SIGQUIT")
        fatal = [number for number in candidates if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, clean_up_and_die)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def handling_ctrl_c(handler: Handler) -> Iterator[None]:
    """Calls `handler` in place of raising `KeyboardInterrupt`, unless Ctrl-C has a handler."""
    if not _in_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: handler(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def ctrl_c_blocked() -> Iterator[None]:
    """Holds Ctrl-C back until the block ends. Processes that start in it inherit the mask."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def let_ctrl_c_end_the_process() -> None:
    """Makes Ctrl-C fatal at once, for an event loop in C that would not notice an exception."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def check_output_is_read() -> None:
    """Raises `OSError`, without writing, if the terminal or pipe of a standard stream is closed."""
    if not hasattr(select, "poll"):
        return
    poll = select.poll()
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            poll.register(stream, 0)  # errors and hang-ups are reported unasked
    events = [event for _, event in poll.poll(0)]
    if events:
        code = errno.EIO if events[0] & select.POLLHUP else errno.EPIPE
        raise OSError(code, "nobody is listening")


def signal_for_lost_output(error: OSError) -> int:
    """Returns the signal that stands for a failed write to a closed pipe or terminal."""
    return signal.SIGPIPE if isinstance(error, BrokenPipeError) else signal.SIGHUP
