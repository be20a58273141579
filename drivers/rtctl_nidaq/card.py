"""The card's tasks: setting them up, starting them, and ending with safe pins."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import nidaqmx
from nidaqmx.constants import AngleUnits, EncoderType, TaskMode
from nidaqmx.errors import DaqError

from rtctl.contract import Frame, RigError
from rtctl_cards import scaling, trial
from rtctl_cards.pinout import Input, Kind, Pinout
from rtctl_nidaq import capabilities, clocking, conditioning, library, safety, ticking
from rtctl_nidaq.attempts import clear, failure
from rtctl_nidaq.lines import lines_of, watchdog_of
from rtctl_nidaq.options import NidaqOptions

_RATE_TOLERANCE = 1e-4  # about what two crystals differ by anyway
# Shares of a period. The calls may take 0.7.
_REST = 0.12  # asleep: Linux demands 0.05, and falling asleep and waking count as running
_LEAD = 0.15  # awake before an edge: a wait that is entered after its edge blocks until the next


class Card:
    """Its methods raise `DaqError`, except `go_safe`, `rescue` and `close`."""

    def __init__(self, options: NidaqOptions, pinout: Pinout) -> None:
        self.options, self.pinout, self.rate = options, pinout, pinout.setup.rate
        self.analog_outputs = pinout.writing(Kind.ANALOG)
        self.name = " and ".join(
            dict.fromkeys(pin.device for pin in (*pinout.inputs, *pinout.outputs))
        )
        self.wires = ticking.Wires(clocked=options.clocked, enables=pinout.enable is not None)
        self.wires.analog_inputs, self.wires.lines = (
            len(pinout.reading(Kind.ANALOG)),
            len(pinout.writing(Kind.LINE)),
        )
        self.refused: list[str] = []  # real-time settings
        self.lines = lines_of(options, pinout)
        self.watchdog = watchdog_of(options, pinout, self.lines, self.wires)
        self._tasks: list[
            Any
        ] = []  # the latest first: the analogue inputs' has the clock, so it starts last
        self._running = False

    def _new_task(self) -> Any:
        self._tasks.insert(
            0, task := nidaqmx.Task()
        )  # kept at once, so that `close` finds it on every path
        return task

    def _commit(self, task: Any, side: str) -> int:
        """On the analogue inputs' clock, if there is one. Gives its handle."""
        if self.options.clocked and side:
            self.refused += clocking.follow_input(
                task, self.rate, self.pinout.inputs[0].device, side
            )
        else:
            task.control(TaskMode.TASK_COMMIT)
        return library.handle(task)

    def open(self) -> float:
        """Gives the rate that the card really runs at."""
        # A killed program may have left a line high and any voltage, and a clocked task cannot be preloaded.
        failures = [failure(line.make_safe) for line in self.lines]
        failures += [
            failure(partial(safety.write_safe_on_demand, pin)) for pin in self.analog_outputs
        ]
        for error in filter(None, failures):
            raise error
        if self.watchdog and self.watchdog.is_missing():
            self.watchdog = None
        if self.watchdog:
            self.watchdog.open()
        rate, task = self.open_inputs(), self._new_task()
        for pin in self.analog_outputs:
            task.ao_channels.add_ao_voltage_chan(str(pin), "", *pin.range)
        self.wires.ao = self._commit(task, "output")
        for number, line in enumerate(line for line in self.lines if line.pin.owner):
            line.task.start()
            self.wires.line_tasks[number], self.wires.bits[number] = (
                library.handle(line.task),
                1 << line.pin.numbers[1],
            )
        return rate

    def open_inputs(self) -> float:
        """As `open`, but it leaves every output alone."""
        wires, rate = self.wires, self._open_analog_inputs()
        scaling.fill(wires.scaling, self.pinout)
        for number, pin in enumerate(self.pinout.inputs):
            if pin.kind != Kind.ANALOG:
                wires.input_tasks[number] = self._open_digital_input(pin)
        for field, function in library.IN_THE_TICK.items():
            setattr(wires, field, library.address(function))
        wires.pacer.period_ns, wires.pacer.skips, wires.pacer.clock = 1e9 / rate, 1, library.clock()
        return rate

    def _open_analog_inputs(self) -> float:
        pins, rate = self.pinout.reading(Kind.ANALOG), self.rate
        if not (pins or self.options.clocked):
            return rate
        task = self._new_task()
        for pin in pins:
            task.ai_channels.add_ai_voltage_chan(
                str(pin), "", capabilities.TERMINALS[pin.options.terminal], *pin.range
            )
        if not pins:  # a counter has no sample clock of its own
            task.ai_channels.add_ai_voltage_chan(
                f"{self.pinout.inputs[0].device}/ai0", min_val=-10, max_val=10
            )
        if self.options.settling is not None and len(pins) > 1:
            conditioning.set_settling(task, self.options.settling, len(pins), self.rate)
        if self.options.clocked:
            self.refused = clocking.clock_input(task, self.rate, self.options.wait)
            rate = float(task.timing.samp_clk_rate)
        else:
            task.control(TaskMode.TASK_COMMIT)
        if abs(rate / self.rate - 1) > _RATE_TOLERANCE:
            raise RigError(
                f"rate: the card cannot divide its timebase to {self.rate:g} Hz: use {rate:.8g} Hz"
            )
        self.wires.ai = library.handle(task)
        return rate

    def _open_digital_input(self, pin: Input) -> int:
        task = self._new_task()
        if pin.kind == Kind.LINE:
            channel = task.di_channels.add_di_chan(str(pin))
            if pin.options.filter:
                conditioning.filter_line(task, channel, pin.options.filter, f"{pin.prefix}filter")
            return self._commit(task, "")
        channel = task.ci_channels.add_ci_ang_encoder_chan(
            str(pin), decoding_type=EncoderType.X_4, units=AngleUnits.TICKS
        )
        if pin.options.filter:
            conditioning.filter_encoder(task, channel, pin.options.filter, f"{pin.prefix}filter")
        return self._commit(task, "encoders" if self.options.counters_clocked else "")

    def start(self, polling: float) -> None:
        self._share_out_period(1e9 * polling)
        self.wires.clock_failed = self.wires.scaling.counting = False
        self.wires.levels[:] = ticking.UNKNOWN
        for task in self._tasks:
            task.start()
        self._running = True

    def _share_out_period(self, polling_ns: float) -> None:
        wires, period_ns = self.wires, self.wires.pacer.period_ns
        if self.options.clocked:
            sleeps_itself = (
                self.options.wait == "interrupt" and clocking.WAIT_MODE not in self.refused
            )
            polling_ns = period_ns if sleeps_itself else max(polling_ns, period_ns / 2)
            wires.lead_ns = int(_LEAD * period_ns)
        wires.polling_ns = int(polling_ns)
        wires.rest_ns = int(_REST * period_ns) if polling_ns < 0.99 * period_ns else 0

    def try_out(self, commands: Iterable[trial.Command | None] | None = None) -> trial.Trial:
        """The enable line stays off. It shows up a clock that does not work, as with an IOMMU in the way."""
        signals, timed = ticking.AllSignals(), ticking.Timed()

        def tick(frame: Frame) -> tuple[float, float]:
            if status := ticking.probe(self.wires, signals, frame, timed):
                raise library.last_error(status)
            return timed.reading, timed.writing

        ticking.probe.load()
        self.start(polling=0.0 if self.wires.pacer.clock.read else 1 / self.rate)
        found = trial.run(self.pinout, self.wires.scaling, tick, commands)
        self.stop()
        return found

    def stop(self) -> None:
        """Leaves the safe values on the analogue pins, by the running tasks."""
        self._running, safe = False, scaling.safe_frame(self.pinout)
        if self.wires.ao and (
            status := ticking.write_through(self.wires, ticking.AllSignals(), safe)
        ):
            raise DaqError(library.describe(status), status)
        # Stop the clock first and the safe values would never reach the pins.
        for task in self._tasks:
            task.stop()

    def go_safe(self) -> None:
        """Raises `RigError` only if every way has failed."""
        stuck = [line for line in self.lines if failure(line.make_safe)]
        # Only a watchdog that the user has asked for, and so has tried on the bench, excuses a stuck line.
        watched = bool(self.wires.watchdog and self.options.stated_watchdog)
        # Waiting for a clock that has just failed would hold the voltage for another timeout.
        if self._running and not self.wires.clock_failed and failure(self.stop) is None:
            safety.from_scratch(stuck, [], watched=watched)
        else:
            self._close_tasks()
            safety.from_scratch(self.lines, self.analog_outputs, watched=watched)

    def rescue(self) -> None:
        """Without the run's tasks, and so without its watchdog: a line counts as much as a pin."""
        safety.from_scratch(
            self.lines, [pin for pin in self.analog_outputs if not pin.zero_unknown], watched=False
        )
        for pin in self.analog_outputs:
            if pin.zero_unknown:
                raise RigError(
                    f"the output pin {pin.name} may still hold its voltage: {trial.unknown_zero(pin)}"
                )
        trial.refuse_unknown_safe(self.analog_outputs)

    def _close_tasks(self) -> None:
        self.wires.ai = self.wires.ao = self.wires.input_tasks[:] = 0
        self._running = False
        while self._tasks:
            clear(self._tasks.pop(0))

    def close(self) -> None:
        self._close_tasks()
        self.wires.line_tasks[:] = 0
        if self.watchdog:
            self.watchdog.close()
        for line in self.lines:
            line.close()
