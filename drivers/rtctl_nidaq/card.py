"""The card's analogue tasks: setting them up, starting them, and ending with a safe pin."""

from typing import Any

import nidaqmx
import numpy as np
from nidaqmx.constants import ProductCategory, TaskMode
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from nidaqmx.system import Device

from rtctl.contract import RigError, Sample
from rtctl_nidaq import capabilities, clocking, library, ticking
from rtctl_nidaq.attempts import clear, failure, patiently, reason
from rtctl_nidaq.enable_line import EnableLine
from rtctl_nidaq.options import NidaqOptions

_RATE_TOLERANCE = 1e-4  # about what two crystals differ by anyway
_RESET_GIVES_ZERO = (ProductCategory.M_SERIES_DAQ, ProductCategory.X_SERIES_DAQ, ProductCategory.C_SERIES_MODULE)
# Shares of a period. The calls may take 0.7.
_REST = 0.12  # asleep: Linux demands 0.05, and falling asleep and waking count as running
_LEAD = 0.15  # awake before an edge: a wait that is entered after its edge blocks until the next
UNKNOWN_SAFE_PIN = "limits.safe_output is not 0 V, and without driver.amplifier_gain its voltage on the pin is unknown"


class Card:
    """Its methods raise `DaqError`, except `go_safe`, `rescue` and `close`. `safe` is in coil volts."""

    def __init__(self, options: NidaqOptions, rate: float, safe: float) -> None:
        self.options = options
        self.rate = rate
        self.knows_safe = safe == 0 or options.amplifier_gain is not None
        self.safe = safe if self.knows_safe else 0.0
        self.input, self.output = options.channel(options.input), options.channel(options.output)
        self.name = " and ".join(dict.fromkeys([self.input.device, self.output.device]))
        self.wires = _wires(options)
        self.refused: list[str] = []  # real-time settings
        watchdog = options.watchdog
        self.line = EnableLine(options.channel(watchdog.line), watchdog.timeout, self.wires) if watchdog else None
        self._tasks: dict[str, Any] = {}
        self._running = False

    def _new_task(self, role: str) -> Any:
        task = self._tasks[role] = nidaqmx.Task()  # kept at once, so that `close` finds it on every path
        return task

    def _new_output(self) -> Any:
        task, (low, high) = self._new_task("ao"), self.options.output_range
        task.ao_channels.add_ao_voltage_chan(str(self.output), "", low, high)
        return task

    def open(self) -> float:
        """Gives the rate that the card really runs at."""
        # A killed program may have left the line high and any voltage, and a clocked task cannot be preloaded.
        self._drop_line()
        self._write_safe_on_demand()
        if self.line:
            self.line.open()
        rate = self.open_input()
        task = self._new_output()
        if self.options.clocked:
            self.refused += clocking.clock_output(task, self.rate, self.input.device)
        else:
            task.control(TaskMode.TASK_COMMIT)
        self.wires.ao = library.handle(task)
        return rate

    def open_input(self) -> float:
        """As `open`, but it leaves every output alone."""
        task, (low, high) = self._new_task("ai"), self.options.input_range
        task.ai_channels.add_ai_voltage_chan(
            str(self.input), "", capabilities.TERMINALS[self.options.terminal], low, high
        )
        rate = self.rate
        if self.options.clocked:
            self.refused = clocking.clock_input(task, self.rate, self.options.wait)
            rate = float(task.timing.samp_clk_rate)
        else:
            task.control(TaskMode.TASK_COMMIT)
        if abs(rate / self.rate - 1) > _RATE_TOLERANCE:
            raise RigError(f"rate: the card cannot divide its timebase to {self.rate:g} Hz: use {rate:.8g} Hz")
        wires = self.wires
        wires.read, wires.write = library.address("ReadAnalogScalarF64"), library.address("WriteAnalogScalarF64")
        wires.wait = library.address("WaitForNextSampleClock")
        wires.control_watchdog = library.address("ControlWatchdogTask")
        wires.ai = library.handle(task)
        wires.pacer.period_ns, wires.pacer.skips, wires.pacer.clock = 1e9 / rate, 1, library.clock()
        return rate

    def start(self, polling: float) -> None:
        self._share_out_period(1e9 * polling)
        self.wires.clock_failed = False
        # AO is clocked by AI, so it must be waiting before the first edge comes.
        for task in self._output_then_input():
            task.start()
        self._running = True

    def _share_out_period(self, polling_ns: float) -> None:
        wires, period_ns = self.wires, self.wires.pacer.period_ns
        if self.options.clocked:
            sleeps_itself = self.options.wait == "interrupt" and clocking.WAIT_MODE not in self.refused
            polling_ns = period_ns if sleeps_itself else max(polling_ns, period_ns / 2)
            wires.lead_ns = int(_LEAD * period_ns)
        wires.polling_ns = int(polling_ns)
        wires.rest_ns = int(_REST * period_ns) if polling_ns < 0.99 * period_ns else 0

    def _output_then_input(self) -> list[Any]:
        return [self._tasks[role] for role in ("ao", "ai") if role in self._tasks]

    def enable(self) -> None:
        if self.line:
            self.line.enable()

    def _drop_line(self) -> None:
        if self.line:
            self.line.drop()

    def stop(self) -> None:
        """Leaves the safe value on the pin, by the running tasks."""
        self._running = False
        if self.wires.ao and (status := ticking.write_through(self.wires, ticking.Signals(), Sample(output=self.safe))):
            raise DaqError(library.describe(status), status)
        # Stop AI first and the safe value would never reach the pin.
        for task in self._output_then_input():
            task.stop()

    def go_safe(self) -> None:
        """Raises `RigError` only if every way has failed. A line that stays high is left to the watchdog."""
        failure(self._drop_line)
        # Waiting for a clock that has just failed would hold the voltage for another timeout.
        if self._running and not self.wires.clock_failed and failure(self.stop) is None:
            return
        self._close_analog()
        self._go_safe_from_scratch()

    def rescue(self) -> None:
        """Without the run's tasks, and so without its watchdog: the line counts as much as the pin."""
        dropping = self._go_safe_from_scratch()
        if not self.knows_safe:
            line = "" if dropping is None else f". The enable line may still be high: {reason(dropping)}"
            raise RigError(f"the output pin was set to 0 V, but {UNKNOWN_SAFE_PIN}: fill that in{line}")
        if dropping is not None:
            raise RigError(f"the output pin is safe, but the enable line may still be high: {reason(dropping)}")

    def _go_safe_from_scratch(self) -> Exception | None:
        """Raises if the pin cannot be made safe. Gives what kept the line from being dropped."""
        dropping, writing = patiently(self._drop_line, self._write_safe_on_demand)
        if writing is None:
            return dropping
        if (resetting := failure(self._reset)) is None:
            return dropping and failure(self._drop_line)  # a reset also ends the tasks that held it
        line = "the amplifier's enable line was dropped, but " if self.line and dropping is None else ""
        raise RigError(
            f"{line}the output pin may still hold its voltage. "
            f"Writing: {reason(writing)}. Resetting: {reason(resetting)}"
        )

    def _write_safe_on_demand(self) -> None:
        try:
            writer = AnalogSingleChannelWriter(self._new_output().out_stream, auto_start=True)
            writer.verify_array_shape = False
            writer.write_one_sample(self.safe / self.wires.amplifier_gain, timeout=0.1)
        finally:
            clear(self._tasks.pop("ao", None))

    def _reset(self) -> None:
        device = Device(self.output.device)
        device.reset_device()
        if self.safe != 0 or device.product_category not in _RESET_GIVES_ZERO:
            raise RigError("a reset is not known to leave the safe output on this card")

    def _close_analog(self) -> None:
        self.wires.ai = self.wires.ao = 0
        self._running = False
        for role in ("ao", "ai"):
            clear(self._tasks.pop(role, None))

    def close(self) -> None:
        self._close_analog()
        if self.line:
            self.line.close()


def _wires(options: NidaqOptions) -> ticking.Wires:
    """All that the rig file alone decides. Without a calibration, a position is the volts."""
    wires = ticking.Wires(clocked=options.clocked, amplifier_gain=options.amplifier_gain or 1.0)
    wires.lowest, wires.highest = options.output_range
    points = options.calibrated.points() if options.calibrated else np.array([[0.0, 1], [0, 1]])
    wires.points = count = points.shape[1]
    wires.volts[:count], wires.metres[:count] = points
    return wires
