"""Starts the loop's process, and makes the output safe if that process dies or hangs."""

import socket
import subprocess
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from rtctl import launching
from rtctl.contract import Driver
from rtctl.errors import UNSAFE, RigError
from rtctl.runner.paced.messages import Go, Job, Ready, Report, receive, send
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system

_POLL = (
    0.05  # s; a death ends the wait at once, and each needless waking shows in the loop's jitter
)
_RETRIES = 1.5  # s
_GRACE = 10.0  # s for a device to start or to close, and for a stepped simulation, which can harm nothing
_ONCE_ASKED = 1.0  # s for that simulation, once it has been asked to end


class Watchdog:
    def __init__(self, shared: SharedRun, inherited: list[int], job: Job) -> None:
        self._shared = shared
        self._process, link, self._stderr = launching.loop_process()
        with suppress(OSError):  # `await_ready` says why it is gone
            socket.send_fds(link, [b"."], [shared.descriptor, *inherited])
        self._connection = Connection(link.detach())
        send(self._connection, job)

    def await_ready(self, cancelled: Callable[[], bool]) -> Ready | None:
        """None if cancelled."""
        while not self._connection.poll(_POLL):
            if cancelled():
                return None
        message = receive(self._connection)
        if not isinstance(message, Ready):
            error = message.error if isinstance(message, Report) else None
            raise RigError(error or f"the loop's process ended while starting{self._last_words()}")
        return None if cancelled() else message

    def guard(self, driver: Driver[Any], unresponsive: float, priority: int) -> str | None:
        """Lets the loop go, and returns once it is gone and the output is safe. Gives the fault, if any."""
        system.raise_priority(priority)  # a busy PC must not put the rescue off
        send(self._connection, Go())
        report = self._await_report(unresponsive, driver.stepped)
        if report.safe:
            return report.error
        self._process.kill()
        # Once the loop's thread is dead it can write no more, but its process holds its devices for a while yet.
        self._shared.lifeline.wait(1.0)
        failure = _rescue(driver)
        with suppress(
            subprocess.TimeoutExpired
        ):  # stuck inside the kernel: try the device all the same
            self._process.wait(1.0)
        failure = failure and _rescue(driver)
        fault = (
            report.error
            or f"the loop's process died (status {self._process.returncode}){self._last_words()}"
        )
        if failure:
            return f"{UNSAFE}. {fault}; then: {failure}"
        self._shared.exchange.safe = True
        return f"{fault}; the supervisor wrote the safe output"

    def _await_report(self, unresponsive: float, stepped: bool) -> Report:
        """Neither safe nor with an error if the loop has died."""
        written, silence, unresponsive = 0, 0.0, _GRACE if stepped else unresponsive
        while (lifeline := self._shared.lifeline.wait(_POLL)) != "dead":
            if self._connection.poll(0 if lifeline == "held" else _POLL):
                message = receive(self._connection)
                return message if isinstance(message, Report) else Report()
            # Polls are counted, not the clock read, so that a pause of the whole machine is no hang.
            before, written = written, self._shared.exchange.written
            silence = silence + _POLL if written == before else 0.0
            row = self._shared.last_row
            ticking = row is not None and not row["last"] and not row["trip"]
            # After a failed write the coil may still be driven, so the driver gets time for its own retries only.
            ending = (
                max(unresponsive, _RETRIES) if row is not None and row["write_status"] else _GRACE
            )
            asked = self._shared.exchange.request or self._shared.exchange.outside_request
            patience = min(unresponsive, _ONCE_ASKED) if asked and stepped else unresponsive
            if silence > (patience if ticking else ending):
                return Report(error=f"the loop hung for {silence:.2g} s and was ended")
        return Report()

    def _last_words(self) -> str:
        self._stderr.seek(0)
        words = self._stderr.read().decode(errors="replace").strip()[-600:]
        return f": {words}" if words else ""

    def end(self) -> None:
        """Closing the connection makes a loop that is still running park, and one that has not begun leave."""
        self._connection.close()
        try:
            self._process.wait(_GRACE + self._shared.facts["reserve"] / self._shared.facts["rate"])
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._stderr.close()


def _rescue(driver: Driver[Any]) -> str | None:
    """Gives what went wrong."""
    try:
        driver.rescue()
    except Exception as error:
        return str(error) or repr(error)
    return None
