"""Digital outputs, and the card's watchdog that guards them. Their methods raise `DaqError`, except `close`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx.constants import Level, ProductCategory, TaskMode
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import DigitalSingleChannelWriter
from nidaqmx.system import Device
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from rtctl.contract import FieldError
from rtctl_cards import trial
from rtctl_cards.pinout import Kind, Output, Pinout, refuse_twice
from rtctl_nidaq import library, ticking
from rtctl_nidaq.attempts import clear, failure
from rtctl_nidaq.messages import BLOCKED_BY_WATCHDOG
from rtctl_nidaq.options import NidaqOptions

_UNHURRIED = (
    10.0  # s: the timeout of a watchdog that nothing feeds, so that it does not expire while in use
)
# s, where the file does not mention the watchdog: no stall that limits.longest_gap can allow, 1 s, lets it expire.
_AUTOMATIC_TIMEOUT = 1.2
LEAST_TICKS = 4  # in a timeout
_RARE = 0.01  # a share of the ticks: if a reset comes in fewer, the overrun budget bears a slot missed for each
_TIMED_RESETS = 30


class Line:
    """Each has a task of its own, so that one that fails holds up no other. None is clocked."""

    def __init__(self, pin: Output, *, enables: bool) -> None:
        self.pin, self.enables = pin, enables
        self.guarded = self.may_be_unsafe = False
        self._task: Any = None

    @property
    def task(self) -> Any:
        if self._task is None:
            task = nidaqmx.Task()
            with _cleared_on_error(task):
                task.do_channels.add_do_chan(str(self.pin))
            self._task = task
        return self._task

    def write(self, level: bool) -> None:
        writer = DigitalSingleChannelWriter(self.task.out_stream, auto_start=True)
        writer.verify_array_shape = False
        writer.write_one_sample_one_line(level, timeout=0.1)

    def make_safe(self) -> None:
        try:
            self.write(bool(self.pin.safe_on_pin))
        except DaqError as error:
            if not (
                self.guarded and error.error_code in BLOCKED_BY_WATCHDOG
            ):  # which holds the line safe itself
                raise
        self.may_be_unsafe = False

    def close(self) -> None:
        task, self._task, self.may_be_unsafe = self._task, None, False
        clear(task)


def lines_of(options: NidaqOptions, pinout: Pinout) -> list[Line]:
    """Those that enable an amplifier come first. The first of all is on the watchdog's device, if there is one."""
    lines = [Line(pin, enables=pin is pinout.enable) for pin in pinout.writing(Kind.LINE)]
    stated = options.stated_watchdog
    if options.watchdog and options.watchdog.line and not stated:
        raise FieldError(
            "watchdog.line",
            "is driven only while the watchdog is armed: make it the rig's `enable`",
        )
    if stated is None and pinout.enable is None:
        return lines
    named_line = stated.line if stated else None
    if named_line is None and pinout.enable is None:
        raise FieldError(
            "watchdog.line",
            "is missing: name the amplifier's enable line, here or as the rig's `enable`",
        )
    own = Output("watchdog.", "line", named_line or str(pinout.enable), options.device)
    if str(own).lower() != str(pinout.enable).lower():
        refuse_twice([*pinout.inputs, *pinout.outputs, own])
        if pinout.setup.emergency_stop:
            mend = "make the line an output of the rig, name it as `enable`, and remove this key"
            raise FieldError(
                "watchdog.line", f"would rise before the emergency stop is read: {mend}"
            )
        lines.insert(0, Line(own, enables=True))
    for line in lines:
        line.guarded = line.pin.device.lower() == own.device.lower()
    return lines


def watchdog_of(
    options: NidaqOptions, pinout: Pinout, lines: Sequence[Line], wires: ticking.Wires
) -> "Watchdog | None":
    """An enable line gets one without asking, if its card turns out to have one."""
    rate = pinout.setup.rate
    if options.stated_watchdog:
        return Watchdog(lines, options.stated_watchdog.timeout, rate, wires, automatic=False)
    if options.watchdog is None and pinout.enable is not None:
        return Watchdog(
            lines, max(_AUTOMATIC_TIMEOUT, LEAST_TICKS / rate), rate, wires, automatic=True
        )
    return None


class Watchdog:
    def __init__(
        self,
        lines: Sequence[Line],
        timeout: float,
        rate: float,
        wires: ticking.Wires,
        *,
        automatic: bool,
    ) -> None:
        self.timeout = timeout
        self.automatic = automatic
        self.reset_time = 0.0  # s, if so many ticks have a reset that they must have room for it
        self._resets_often = ticking.FEEDS_PER_TIMEOUT / (timeout * rate) > _RARE
        self._lines = [line for line in lines if line.guarded]
        self._wires = wires
        self._task: Any = None

    def is_missing(self) -> bool:
        """Whether the card lacks it, and the file has not asked for it either."""
        if not self.automatic:
            return False
        if Device(self._lines[0].pin.device).product_category != ProductCategory.X_SERIES_DAQ:
            return True
        return failure(self.verify) is not None

    def _new_task(self, timeout: float) -> Any:
        task = WatchdogTask(self._lines[0].pin.device, timeout=timeout)
        with _cleared_on_error(task):
            levels = {
                str(line.pin): Level.HIGH if line.pin.safe_on_pin else Level.LOW
                for line in self._lines
            }
            task.cfg_watchdog_do_expir_states([DOExpirationState(*each) for each in levels.items()])
            task.control(TaskMode.TASK_VERIFY)
        return task

    def verify(self) -> None:
        """Asks whether the card has the lines and a watchdog for them. Nothing is started or driven."""
        clear(self._new_task(self.timeout))
        self._lines[0].task.control(TaskMode.TASK_VERIFY)

    def open(self) -> None:
        """Clears an earlier run's expiration. That may put a line back as it was, so the pins must be safe by now."""
        task = self._new_task(_UNHURRIED)
        try:
            # NI's own test clears it on a started task, but a card may as well refuse to start while it is expired.
            with suppress(DaqError):
                task.clear_expiration()
            task.start()
            task.clear_expiration()
            for line in self._lines:
                line.write(bool(line.pin.safe_on_pin))
            if self._resets_often:
                self.reset_time = self._time_resets(task)
        finally:
            clear(task)
        self._task = self._new_task(self.timeout)

    def _time_resets(self, task: Any) -> float:
        wires = self._wires
        wires.control_watchdog = library.address(library.IN_THE_TICK["control_watchdog"])
        wires.pacer.clock = library.clock()
        wires.watchdog = library.handle(task)
        timed = ticking.Timed()
        times = []
        try:
            for _ in range(_TIMED_RESETS):
                if status := ticking.time_reset(wires, timed):
                    raise library.last_error(status)
                times.append(timed.writing)
        finally:
            wires.watchdog = 0
        return trial.slow_call(np.array(times))

    def arm(self) -> None:
        """From here on the tick must feed it. A line that is no channel of the rig is raised now."""
        self._wires.watchdog, self._wires.watchdog_ns = (
            library.handle(self._task),
            int(1e9 * self.timeout),
        )
        self._task.start()
        for line in self._lines:
            line.may_be_unsafe = True
            if line.pin.owner is None:
                line.write(True)
        ticking.note_fed(self._wires)  # first, so that we never think the timer younger than it is
        self._task.reset_timer()

    def close(self) -> None:
        if any([failure(line.make_safe) for line in self._lines if line.may_be_unsafe]):  # noqa: C419  (all are tried)
            # Clearing it would disarm it with the amplifier on, so let it expire first.
            ticking.outlast_watchdog(self._wires)
        task, self._task, self._wires.watchdog = self._task, None, 0
        clear(task)


@contextmanager
def _cleared_on_error(task: Any) -> Iterator[None]:
    try:
        yield
    except BaseException:
        clear(task)
        raise
