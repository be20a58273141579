"""The card's tasks: setting them up, starting them, and ending with a safe pin."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx.constants import AcquisitionType, Level, ProductCategory, TaskMode, WaitMode
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import AnalogSingleChannelWriter, DigitalSingleChannelWriter
from nidaqmx.system import Device
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from rtctl.contract import RigError, Sample
from rtctl_nidaq import capabilities, library, ticking
from rtctl_nidaq.messages import RESERVED, meaning
from rtctl_nidaq.options import NidaqOptions

_RATE_TOLERANCE = 1e-4  # about what two crystals differ by anyway
_RESERVED_PATIENCE = 1.0  # s that the driver may take to clear up after a killed process
_RESET_GIVES_ZERO = (ProductCategory.M_SERIES_DAQ, ProductCategory.X_SERIES_DAQ, ProductCategory.C_SERIES_MODULE)


class Card:
    """Its methods raise `DaqError`, except `go_safe` and `close`. `safe` is in coil volts."""

    def __init__(self, options: NidaqOptions, rate: float, safe: float) -> None:
        self.options = options
        self.rate = rate
        self.safe = safe
        self.wires = ticking.Wires(clocked=options.clocked, amplifier_gain=options.amplifier_gain or 1.0)
        self._tasks: dict[str, Any] = {}
        self._running = self._line_may_be_high = False

    def _name(self, channel: str) -> str:
        return f"{self.options.device}/{channel}"

    def _new_task(self, role: str) -> Any:
        task = self._tasks[role] = nidaqmx.Task()  # kept at once, so that `close` finds it on every path
        return task

    def open_input(self) -> Any:
        task, (low, high) = self._new_task("ai"), self.options.input_range
        terminal = capabilities.TERMINALS[self.options.terminal]
        task.ai_channels.add_ai_voltage_chan(self._name(self.options.input), "", terminal, low, high)
        return task

    def _open_output(self) -> Any:
        task, (low, high) = self._new_task("ao"), self.options.output_range
        task.ao_channels.add_ao_voltage_chan(self._name(self.options.output), "", low, high)
        return task

    def open(self) -> float:
        """Gives the rate that the card really runs at."""
        # A clocked task cannot be preloaded, and a killed program may have left any voltage.
        self._write_safe_on_demand()
        ai, ao = self.open_input(), self._open_output()
        if self.options.clocked:
            for task, source in ((ai, ""), (ao, f"/{self._name('ai/SampleClock')}")):
                mode = AcquisitionType.HW_TIMED_SINGLE_POINT
                task.timing.cfg_samp_clk_timing(self.rate, source, sample_mode=mode, samps_per_chan=1)
                library.set_real_time(task, "ConvLateErrorsToWarnings", 1)
            # Some cards refuse a read and a wait that wait in different ways.
            ai.in_stream.wait_mode = WaitMode.POLL
            library.set_real_time(ai, "WaitForNextSampClkWaitMode", WaitMode.POLL.value)
        for task in (ai, ao):
            task.control(TaskMode.TASK_COMMIT)
        rate = float(ai.timing.samp_clk_rate) if self.options.clocked else self.rate
        if abs(rate / self.rate - 1) > _RATE_TOLERANCE:
            raise RigError(f"rate: the card cannot divide its timebase to {self.rate:g} Hz: use {rate:.8g} Hz")
        self._wire(ai, ao, rate)
        return rate

    def _wire(self, ai: Any, ao: Any, rate: float) -> None:
        wires = self.wires
        wires.read, wires.write = library.address("ReadAnalogScalarF64"), library.address("WriteAnalogScalarF64")
        wires.wait = library.address("WaitForNextSampleClock")
        wires.control_watchdog = library.address("ControlWatchdogTask")
        wires.ai, wires.ao = library.handle(ai), library.handle(ao)
        wires.lowest, wires.highest = self.options.output_range
        calibration = self.options.calibration
        points = calibration.points() if calibration and calibration.complete else np.array([[0.0, 1], [0, 1]])
        wires.points = count = points.shape[1]
        wires.volts[:count], wires.metres[:count] = points
        wires.pacer.period_ns, wires.pacer.skips, wires.pacer.clock = 1e9 / rate, 1, library.clock()

    def open_watchdog(self) -> None:
        if watchdog := self.options.watchdog:
            task = self._tasks["watchdog"] = WatchdogTask(self.options.device, timeout=watchdog.timeout)
            task.cfg_watchdog_do_expir_states([DOExpirationState(self._name(watchdog.line), Level.LOW)])
            task.clear_expiration()  # an earlier run's would block the line
            self._set_enable(False)

    def _set_enable(self, level: bool) -> None:
        if watchdog := self.options.watchdog:
            if "enable" not in self._tasks:
                self._new_task("enable").do_channels.add_do_chan(self._name(watchdog.line))
            writer = DigitalSingleChannelWriter(self._tasks["enable"].out_stream, auto_start=True)
            writer.verify_array_shape = False
            self._line_may_be_high |= level
            writer.write_one_sample_one_line(level, timeout=0.1)
            self._line_may_be_high = level

    def start(self, polling: float) -> None:
        pacer = self.wires.pacer
        # The wait must be entered before its edge, or it blocks until the one after.
        pacer.spin_ns = int(max(1e9 * polling, pacer.period_ns / 2) if self.options.clocked else 1e9 * polling)
        # AO is clocked by AI, so it must be waiting before the first edge comes.
        self._tasks["ao"].start()
        self._tasks["ai"].start()
        self._running = True

    def enable(self) -> None:
        if watchdog := self.options.watchdog:
            task = self._tasks["watchdog"]
            self.wires.watchdog, self.wires.watchdog_ns = library.handle(task), int(1e9 * watchdog.timeout)
            task.start()
            self._set_enable(True)
            task.reset_timer()
            ticking.note_fed(self.wires)

    def stop(self) -> None:
        """Leaves the safe value on the pin, by the running tasks."""
        running, self._running = self._running, False
        status = ticking.write_through(self.wires, ticking.Signals(), Sample(output=self.safe)) if running else None
        if status != 0:
            raise DaqError("the tasks are not running", status or -200088)
        # Stop AI first and the safe value would never reach the pin.
        self._tasks["ao"].stop()
        self._tasks["ai"].stop()

    def go_safe(self) -> None:
        """Raises `RigError` only if every way has failed."""
        dropped = _failure(lambda: self._set_enable(False)) is None and self.options.watchdog is not None
        if self._running and _failure(self.stop) is None:
            return
        self._close_analog()
        if (writing := _failure(self._write_safe_patiently)) is None:
            return
        if (resetting := _failure(self._reset)) is None:
            return
        line = "the amplifier's enable line was dropped, but " if dropped else ""
        raise RigError(f"{line}the output pin may still hold its voltage. Writing: {writing}. Resetting: {resetting}")

    def _write_safe_on_demand(self) -> None:
        try:
            writer = AnalogSingleChannelWriter(self._open_output().out_stream, auto_start=True)
            writer.verify_array_shape = False
            writer.write_one_sample(self.safe / self.wires.amplifier_gain, timeout=0.1)
        finally:
            self._close("ao")

    def _write_safe_patiently(self) -> None:
        patience = time.monotonic() + _RESERVED_PATIENCE
        while True:
            try:
                return self._write_safe_on_demand()
            except DaqError as error:
                if error.error_code not in RESERVED or time.monotonic() > patience:
                    raise
            time.sleep(0.002)

    def _reset(self) -> None:
        device = Device(self.options.device)
        device.reset_device()
        if self.safe != 0 or device.product_category not in _RESET_GIVES_ZERO:
            raise RigError("a reset is not known to leave the safe output on this card")

    def _close(self, role: str) -> None:
        if (task := self._tasks.pop(role, None)) is not None:
            with suppress(DaqError):
                task.close()

    def _close_analog(self) -> None:
        self.wires.ai = self.wires.ao = 0
        self._running = False
        self._close("ao")
        self._close("ai")

    def close(self) -> None:
        self._close_analog()
        if self._line_may_be_high and _failure(lambda: self._set_enable(False)):
            # Clearing the watchdog would disarm it with the amplifier on, so let it drop the line first.
            ticking.outlast_watchdog(self.wires)
        self._line_may_be_high = False
        self.wires.watchdog = 0
        self._close("enable")
        self._close("watchdog")


def _failure(attempt: Callable[[], None]) -> str | None:
    """Whatever goes wrong, the next way must still be tried."""
    try:
        attempt()
    except DaqError as error:
        return meaning(error.error_code, str(error))
    except Exception as error:
        return str(error)
    return None
