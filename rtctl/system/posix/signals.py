"""What `rtctl.system.signals` needs of POSIX, where every event is a signal."""

import errno
import select
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

EVENT_NAMES: dict[int, str] = {}
URGENT_EVENTS: tuple[int, ...] = ()


def watching_session(
    handler: Callable[[int], object], *, with_window: bool
) -> AbstractContextManager[None]:
    return nullcontext()


@contextmanager
def ctrl_c_blocked() -> Iterator[None]:
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def check_output_is_read() -> None:
    if sys.platform != "linux":  # macOS's `poll` does not serve terminals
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
    return signal.SIGPIPE if isinstance(error, BrokenPipeError) else signal.SIGHUP
