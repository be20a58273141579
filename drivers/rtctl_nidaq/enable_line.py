"""The digital line that enables the amplifier, and the card's watchdog that guards it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import nidaqmx
from nidaqmx.constants import Level, TaskMode
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import DigitalSingleChannelWriter
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from rtctl_nidaq import library, ticking
from rtctl_nidaq.attempts import clear, failure
from rtctl_nidaq.messages import BLOCKED_BY_WATCHDOG
from rtctl_nidaq.options import Converter

_UNHURRIED = 10.0  # s: the timeout of a watchdog that nothing feeds, so that it does not expire while in use


class EnableLine:
    """Its methods raise `DaqError`, except `close`."""

    def __init__(self, line: Converter, timeout: float, wires: ticking.Wires) -> None:
        self._line = line
        self._timeout = timeout
        self._wires = wires
        self._output: Any = None
        self._watchdog: Any = None
        self._may_be_high = False

    def _new_watchdog(self, timeout: float) -> Any:
        task = WatchdogTask(self._line.device, timeout=timeout)
        with _cleared_on_error(task):
            task.cfg_watchdog_do_expir_states([DOExpirationState(str(self._line), Level.LOW)])
            task.control(TaskMode.TASK_VERIFY)
        return task

    def _output_task(self) -> Any:
        if self._output is None:
            task = nidaqmx.Task()
            with _cleared_on_error(task):
                task.do_channels.add_do_chan(str(self._line))
            self._output = task
        return self._output

    def _write(self, level: bool) -> None:
        writer = DigitalSingleChannelWriter(self._output_task().out_stream, auto_start=True)
        writer.verify_array_shape = False
        writer.write_one_sample_one_line(level, timeout=0.1)

    def verify(self) -> None:
        """Asks whether the card has the line and a watchdog for it. Nothing is started or driven."""
        clear(self._new_watchdog(self._timeout))
        self._output_task().control(TaskMode.TASK_VERIFY)

    def drop(self) -> None:
        try:
            self._write(False)
        except DaqError as error:
            if error.error_code not in BLOCKED_BY_WATCHDOG:  # which holds the line low itself
                raise
        self._may_be_high = False

    def open(self) -> None:
        """Clears an earlier run's expiration. That may put the line back high, so the pin must be safe by now."""
        task = self._new_watchdog(_UNHURRIED)
        try:
            # NI's own test clears it on a started task, but a card may as well refuse to start while it is expired.
            with suppress(DaqError):
                task.clear_expiration()
            task.start()
            task.clear_expiration()
            self._write(False)
        finally:
            clear(task)
        self._watchdog = self._new_watchdog(self._timeout)

    def enable(self) -> None:
        """From here on the tick must feed the watchdog."""
        self._wires.watchdog, self._wires.watchdog_ns = library.handle(self._watchdog), int(1e9 * self._timeout)
        self._watchdog.start()
        self._may_be_high = True
        self._write(True)
        ticking.note_fed(self._wires)  # first, so that we never think the timer younger than it is
        self._watchdog.reset_timer()

    def close(self) -> None:
        if self._may_be_high and failure(self.drop):
            # Clearing the watchdog would disarm it with the amplifier on, so let it drop the line first.
            ticking.outlast_watchdog(self._wires)
        self._may_be_high = False
        self._wires.watchdog = 0
        tasks, self._output, self._watchdog = (self._output, self._watchdog), None, None
        for task in tasks:
            clear(task)


@contextmanager
def _cleared_on_error(task: Any) -> Iterator[None]:
    try:
        yield
    except BaseException:
        clear(task)
        raise
