"""Notices that the console is closing, the user is logging off, or the PC is going to sleep.

None of these is a signal, so each gets a number that Windows' C library does not use for one, and
reaches the handler on a thread of its own. Windows ends the process once that thread returns, or
after 5 s, so the thread waits for the run to finish. Logging off and sleep are told only to a
process that has a window, and so there is a hidden one.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rtctl.system.windows.api import BOOL, DWORD, HANDLE, POINTER, SIZE, TEXT, declare

# The exit statuses, 128 more, are those of the nearest signals on Linux.
CONSOLE_CLOSED = 1
PIPE_CLOSED = 13
SESSION_ENDING = 14
GOING_TO_SLEEP = 20
OUT_OF_TIME = 24  # follows SESSION_ENDING, shortly before Windows ends the process

NAMES = {
    CONSOLE_CLOSED: "the closing of its console",
    PIPE_CLOSED: "the closing of its pipe",
    SESSION_ENDING: "logging off or shutting down",
    GOING_TO_SLEEP: "the PC's going to sleep",
    OUT_OF_TIME: "logging off or shutting down",
}
WINDOW_TITLE = "rtctl session watcher"

# In seconds. Windows allows 5 for closing and for logging off, and 2 for going to sleep.
_TIME_TO_END = 4.8
_TIME_TO_PARK = 3.5  # which leaves the driver time for its retries of the safe output
_TIME_TO_SLEEP = 1.8

_CTRL_CLOSE_EVENT = 2
_CTRL_LOGOFF_EVENT = 5
_CTRL_SHUTDOWN_EVENT = 6
_WM_QUERYENDSESSION = 0x11
_WM_QUIT = 0x12
_WM_ENDSESSION = 0x16
_WM_POWERBROADCAST = 0x218
_PBT_APMSUSPEND = 4
_GWLP_WNDPROC = -4
_MESSAGE_WORDS = 6  # the size of a `MSG`

_ConsoleHandler = ctypes.WINFUNCTYPE(BOOL, DWORD)
_WindowProcedure = ctypes.WINFUNCTYPE(HANDLE, HANDLE, DWORD, SIZE, HANDLE)
_set_console_handler = declare("kernel32", "SetConsoleCtrlHandler", BOOL, _ConsoleHandler, BOOL)


class _Reactions:
    """Tells a handler of each event, and holds Windows up until the process has `finished`."""

    def __init__(self, handler: Callable[[int], object]) -> None:
        self._handler = handler
        self.finished = threading.Event()

    def on_console_event(self, event: int) -> bool:
        """Returns False for Ctrl-C and Ctrl-Break, which then become signals."""
        if event == _CTRL_CLOSE_EVENT:
            # The loop has no console, so it finishes its park even if this process is ended first.
            self._handler(CONSOLE_CLOSED)
            self.finished.wait(_TIME_TO_END)
            return True
        if event in (_CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT):
            self._end_with_session()
            return True
        return False

    def on_window_message(self, message: int, detail: int) -> None:
        if message == _WM_QUERYENDSESSION:
            self._handler(SESSION_ENDING)
        elif message == _WM_ENDSESSION and detail:
            self._end_with_session()
        elif message == _WM_POWERBROADCAST and detail == _PBT_APMSUSPEND:
            self._handler(GOING_TO_SLEEP)
            self.finished.wait(_TIME_TO_SLEEP)

    def _end_with_session(self) -> None:
        self._handler(SESSION_ENDING)
        if not self.finished.wait(_TIME_TO_PARK):
            self._handler(OUT_OF_TIME)
            self.finished.wait(_TIME_TO_END - _TIME_TO_PARK)


class _HiddenWindow:
    """A window that is never shown, and the thread that takes its messages."""

    def __init__(self, on_message: Callable[[int, int], None]) -> None:
        self._on_message = on_message
        self.handle = 0  # stays so if there is no desktop
        self._created = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        self._created.wait()

    def close(self) -> None:
        if self.handle:
            post = declare("user32", "PostMessageW", BOOL, HANDLE, DWORD, SIZE, HANDLE)
            post(self.handle, _WM_QUIT, 0, 0)
        self._thread.join()

    def _run(self) -> None:
        procedure = _WindowProcedure(self._handle_message)
        try:
            self._create(procedure)
        finally:
            self._created.set()
        if self.handle:
            self._take_messages()

    def _create(self, procedure: object) -> None:
        # user32 is loaded only now. A process that has it gets no console event for logging off.
        create = declare(
            "user32", "CreateWindowExW", HANDLE, DWORD, TEXT, TEXT, *[DWORD] * 5, *[HANDLE] * 4
        )
        replace = declare("user32", "SetWindowLongPtrW", HANDLE, HANDLE, ctypes.c_int, POINTER)
        ask_for_sleep = declare(
            "user32", "RegisterSuspendResumeNotification", HANDLE, HANDLE, DWORD
        )
        self._default = declare("user32", "DefWindowProcW", HANDLE, HANDLE, DWORD, SIZE, HANDLE)
        self.handle = create(0, "STATIC", WINDOW_TITLE, *[0] * 9)
        if self.handle:
            replace(self.handle, _GWLP_WNDPROC, procedure)
            ask_for_sleep(self.handle, 0)  # with Modern Standby, it is not told unasked

    def _take_messages(self) -> None:
        take = declare("user32", "GetMessageW", BOOL, POINTER, HANDLE, DWORD, DWORD)
        dispatch = declare("user32", "DispatchMessageW", HANDLE, POINTER)
        destroy = declare("user32", "DestroyWindow", BOOL, HANDLE)
        message = (SIZE * _MESSAGE_WORDS)()
        while take(message, 0, 0, 0) > 0:
            dispatch(message)
        destroy(self.handle)

    def _handle_message(self, window: int, message: int, detail: int, further: int) -> int:
        self._on_message(message, detail)
        return self._default(window, message, detail, further)


@contextmanager
def watching(handler: Callable[[int], object], *, drives_outputs: bool) -> Iterator[None]:
    """Calls `handler` for each event. Unless it `drives_outputs`, only the console's closing."""
    reactions = _Reactions(handler)
    console_handler = _ConsoleHandler(reactions.on_console_event)
    window = _HiddenWindow(reactions.on_window_message) if drives_outputs else None
    _set_console_handler(console_handler, True)
    try:
        yield
    finally:
        reactions.finished.set()
        _set_console_handler(console_handler, False)
        if window:
            window.close()


def can_watch() -> bool:
    """Returns whether this process can have a window."""
    window = _HiddenWindow(lambda message, detail: None)
    window.close()
    return bool(window.handle)
