"""Turns signals into requests to park, for as long as a run lasts."""

import signal
import threading
from types import FrameType, TracebackType
from typing import Any, Self

from rtctl.contract.sample import Request
from rtctl.realtime.ring import Exchange

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


class Interrupts:
    """The first signal parks; a Ctrl-C after it goes safe at once. Other threads `ask` through it too.

    Unless the run is `suspendable`, Ctrl-Z does nothing: a suspended supervisor could not rescue a loop that dies.
    """

    def __init__(self, *, suspendable: bool = True) -> None:
        self._suspendable = suspendable
        self.signum: int | None = None
        self._request = Request.NONE
        self._exchange = Exchange()
        self._lock = threading.RLock()
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _ENDING if hasattr(signal, name)):
                # nohup asks for a hang-up to be ignored.
                if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    self._before[number] = signal.signal(number, self.on_signal)
            if not self._suspendable and hasattr(signal, "SIGTSTP"):
                self._before[signal.SIGTSTP] = signal.signal(signal.SIGTSTP, signal.SIG_IGN)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def direct_to(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self.ask(Request.NONE)

    def ask(self, request: Request) -> None:
        with self._lock:
            self._request = max(self._request, request)
            self._exchange.request = self._request

    def on_signal(self, number: int, frame: FrameType | None = None) -> None:
        again = self.signum is not None and number == signal.SIGINT
        self.signum = self.signum or number
        self.ask(Request.ABORT if again else Request.SIGNAL)
