"""The tasks of a run: setting them up, starting them, and ending with safe outputs.

An NI-DAQmx task holds channels of one type. All analogue inputs share one task, and so do all
analogue outputs. Each counter and each digital line has its own.
"""

from collections.abc import Iterable
from functools import partial

import nidaqmx
from nidaqmx.constants import AngleUnits, EncoderType, TaskMode
from nidaqmx.errors import DaqError

from rtctl.contract import Frame, RigError
from rtctl_cards import completeness, dry_run, scaling
from rtctl_cards.pinout import Input, Kind, Pinout
from rtctl_nidaq import capabilities, library, safe_state, task_settings, tick
from rtctl_nidaq.library import catch_error
from rtctl_nidaq.lines import make_lines
from rtctl_nidaq.options import NidaqOptions, filter_width
from rtctl_nidaq.watchdog import make_watchdog

_RATE_TOLERANCE = 1e-4  # relative; about what two crystals differ by anyway

# These are fractions of a period, of which the card's calls may take `MAX_CALL_FRACTION`.
# The least sleep. Linux demands 0.05, and counts falling asleep and waking as running.
_MIN_SLEEP_FRACTION = 0.12
# The least time awake before an edge. A wait that begins after its edge blocks until the next.
_MIN_POLLING_FRACTION = 0.15
_CLOCKED_POLLING_FRACTION = 0.5  # the polling on the card's clock, if there is time; empirical
_SPINNING_FRACTION = 0.99  # a loop that is told to poll for this long is meant never to sleep


class Card:
    """The tasks on one or more devices. The constructor touches none.

    Its methods raise `DaqError`, except `go_safe`, `rescue` and `close`.
    """

    def __init__(self, options: NidaqOptions, pinout: Pinout) -> None:
        self.options = options
        self.pinout = pinout
        self.rate = pinout.setup.rate
        self.analog_outputs = pinout.outputs_of(Kind.ANALOG)
        self.name = " and ".join(dict.fromkeys(pin.device for pin in pinout.pins))
        self.state = tick.State(
            is_clocked=options.is_clocked,
            has_enable_line=pinout.enable is not None,
            analog_input_count=len(pinout.inputs_of(Kind.ANALOG)),
            output_line_count=len(pinout.outputs_of(Kind.LINE)),
        )
        self.lines = make_lines(options, pinout)
        self.watchdog = make_watchdog(options, pinout, self.lines, self.state)
        self._refused_settings: list[str] = []
        # All but the output lines' tasks, the latest first. They start and stop in this order, so
        # that the analogue inputs' task, which owns the clock, comes last.
        self._tasks: list[nidaqmx.Task] = []
        self._is_running = False

    @property
    def refused_settings(self) -> str:
        """The optional real-time settings that the card has refused, separated by commas."""
        return ", ".join(dict.fromkeys(self._refused_settings))

    # Setting up

    def open(self) -> float:
        """Makes the outputs safe, and sets up every task. Returns the card's actual rate in Hz."""
        # A killed program may have left a line high, and any voltage. A clocked task cannot be
        # given a value before it starts, so on-demand writes come first. All of them are tried.
        writes = [line.make_safe for line in self.lines]
        writes += [partial(safe_state.write_safe_voltage, pin) for pin in self.analog_outputs]
        errors = [error for error in map(catch_error, writes) if error is not None]
        if errors:
            raise errors[0]

        if self.watchdog and self.watchdog.is_skipped():
            self.watchdog = None
        if self.watchdog:
            self.watchdog.open()
        actual_rate = self.open_inputs()
        self._open_analog_outputs()
        self._start_output_lines()
        return actual_rate

    def open_inputs(self) -> float:
        """Sets up the inputs' tasks, and touches no output. Returns the actual rate in Hz."""
        state = self.state
        actual_rate = self._open_analog_inputs()
        scaling.fill(state.scaling, self.pinout)
        for index, pin in enumerate(self.pinout.inputs):
            if pin.kind == Kind.COUNTER:
                state.input_tasks[index] = library.task_handle(self._open_counter(pin))
            elif pin.kind == Kind.LINE:
                state.input_tasks[index] = library.task_handle(self._open_input_line(pin))
        for field, function_name in library.TICK_FUNCTIONS.items():
            setattr(state, field, library.function_address(function_name))
        state.pacer.period_ns = 1e9 / actual_rate
        state.pacer.skips = True
        state.pacer.clock = library.clock()
        return actual_rate

    def _create_task(self) -> nidaqmx.Task:
        task = nidaqmx.Task()
        self._tasks.insert(0, task)  # at once, so that `close` finds it if its set-up fails
        return task

    def _commit(self, task: nidaqmx.Task, role: str, *, is_clocked: bool) -> None:
        if is_clocked:
            clock_device = self.pinout.inputs[0].device
            self._refused_settings += task_settings.commit_with_input_clock(
                task, self.rate, clock_device, role
            )
        else:
            task.control(TaskMode.TASK_COMMIT)

    def _open_analog_inputs(self) -> float:
        """Sets up the task that owns the sample clock. Returns the actual rate in Hz."""
        pins = self.pinout.inputs_of(Kind.ANALOG)
        if not pins and not self.options.is_clocked:
            return self.rate

        task = self._create_task()
        for pin in pins:
            terminal = capabilities.TERMINALS[pin.options.terminal]
            task.ai_channels.add_ai_voltage_chan(str(pin), "", terminal, *pin.range)
        if not pins:  # a counter has no sample clock of its own, so an unused input provides it
            unused_input = f"{self.pinout.inputs[0].device}/ai0"
            task.ai_channels.add_ai_voltage_chan(unused_input, min_val=-10, max_val=10)
        if self.options.settling is not None and len(pins) > 1:
            task_settings.set_settling(task, self.options.settling, len(pins), self.rate)

        if self.options.is_clocked:
            self._refused_settings = task_settings.commit_with_own_clock(
                task, self.rate, self.options.wait
            )
            actual_rate = float(task.timing.samp_clk_rate)  # the timebase, divided by an integer
        else:
            task.control(TaskMode.TASK_COMMIT)
            actual_rate = self.rate
        if abs(actual_rate / self.rate - 1) > _RATE_TOLERANCE:
            raise RigError(
                f"rate: the card cannot divide its timebase to {self.rate:g} Hz: "
                f"use {actual_rate:.8g} Hz"
            )
        self.state.analog_input_task = library.task_handle(task)
        return actual_rate

    def _open_counter(self, pin: Input) -> nidaqmx.Task:
        task = self._create_task()
        channel = task.ci_channels.add_ci_ang_encoder_chan(
            str(pin), decoding_type=EncoderType.X_4, units=AngleUnits.TICKS
        )
        width = filter_width(pin)
        if width:
            task_settings.set_encoder_filter(task, channel, width, f"{pin.prefix}filter")
        self._commit(task, "encoders", is_clocked=self.options.counters_are_clocked)
        return task

    def _open_input_line(self, pin: Input) -> nidaqmx.Task:
        task = self._create_task()
        channel = task.di_channels.add_di_chan(str(pin))
        width = filter_width(pin)
        if width:
            task_settings.set_line_filter(task, channel, width, f"{pin.prefix}filter")
        task.control(TaskMode.TASK_COMMIT)
        return task

    def _open_analog_outputs(self) -> None:
        task = self._create_task()
        for pin in self.analog_outputs:
            task.ao_channels.add_ao_voltage_chan(str(pin), "", *pin.range)
        self._commit(task, "output", is_clocked=self.options.is_clocked)
        self.state.analog_output_task = library.task_handle(task)

    def _start_output_lines(self) -> None:
        tick_lines = [line for line in self.lines if line.is_rig_channel]
        for index, line in enumerate(tick_lines):
            line.task.start()
            self.state.line_tasks[index] = library.task_handle(line.task)
            self.state.line_masks[index] = 1 << line.pin.number

    # Running

    def start(self, polling: float) -> None:
        """Starts the tasks. The wait may poll for the last `polling` seconds of each period."""
        self._set_polling(1e9 * polling)
        self.state.has_clock_failed = False
        self.state.scaling.is_counting = False
        self.state.line_levels[:] = tick.UNKNOWN_LEVEL
        for task in self._tasks:
            task.start()
        self._is_running = True

    def _set_polling(self, polling_ns: float) -> None:
        """Divides the idle part of a period between sleeping and polling."""
        state = self.state
        period_ns = state.pacer.period_ns
        if self.options.is_clocked:
            is_mode_set = task_settings.WAIT_MODE not in self._refused_settings
            if self.options.wait == "interrupt" and is_mode_set:
                polling_ns = period_ns  # NI's wait then sleeps, so it can be called at once
            else:
                polling_ns = max(polling_ns, _CLOCKED_POLLING_FRACTION * period_ns)
            state.min_polling_ns = int(_MIN_POLLING_FRACTION * period_ns)
        state.max_polling_ns = int(polling_ns)
        if polling_ns < _SPINNING_FRACTION * period_ns:
            state.min_sleep_ns = int(_MIN_SLEEP_FRACTION * period_ns)
        else:
            state.min_sleep_ns = 0

    def make_dry_run(
        self, commands: Iterable[dry_run.Command | None] | None = None
    ) -> dry_run.DryRun:
        """Starts the tasks, runs and times a few ticks with the enable line off, and stops them.

        This also reveals a sample clock that does not work, as happens behind an IOMMU.
        """
        signals = tick.AllSignals()
        call_times = tick.CallTimes()

        def run_tick(frame: Frame) -> list[float]:
            status = tick.time_tick(self.state, signals, frame, call_times)
            if status:
                raise library.last_error(status)
            return [call_times.reading, call_times.writing]

        tick.time_tick.load()  # so that the clock does not run while this compiles
        if self.has_virtual_clock:
            self.start(polling=0.0)  # a virtual time passes only during a sleep
        else:
            self.start(polling=1 / self.rate)
        record = dry_run.run(self.pinout, self.state.scaling, run_tick, commands)
        self.stop()
        return record

    @property
    def has_virtual_clock(self) -> bool:
        """Whether the library is a stand-in that simulates time. It is known once this is open."""
        return bool(self.state.pacer.clock.read)

    # Ending

    def stop(self) -> None:
        """Writes the analogue outputs' safe values through the running tasks, and stops those."""
        self._is_running = False
        frame = scaling.safe_frame(self.pinout)
        if self.state.analog_output_task:
            status = tick.write_analog_and_wait(self.state, tick.AllSignals(), frame)
            if status:
                raise DaqError(library.error_string(status), status)
        # If the clock stopped first, the safe values would never reach the pins.
        for task in self._tasks:
            task.stop()

    def go_safe(self) -> None:
        """Makes the lines safe, then the analogue outputs. Raises `RigError` if every way fails."""
        stuck_lines = [line for line in self.lines if catch_error(line.make_safe)]
        # Only a watchdog that the user has asked for, and so has tried on the bench, is trusted
        # to deal with a stuck line.
        trust_watchdog = bool(self.state.watchdog_task and self.options.requested_watchdog)
        # Waiting for a clock that has just failed would hold the voltage for another timeout.
        can_use_tasks = self._is_running and not self.state.has_clock_failed
        if can_use_tasks and catch_error(self.stop) is None:
            safe_state.make_safe(stuck_lines, [], trust_watchdog=trust_watchdog)
        else:
            self._close_tasks()  # they reserve the pins
            safe_state.make_safe(self.lines, self.analog_outputs, trust_watchdog=trust_watchdog)

    def rescue(self) -> None:
        """Makes the outputs safe after a run's process has died, or raises `RigError`.

        The run's watchdog may have died with it, so a stuck line is an error too. An output whose
        offset is missing is not written, since 0 V may be full reverse drive.
        """
        writable_pins = [pin for pin in self.analog_outputs if not pin.is_offset_missing]
        safe_state.make_safe(self.lines, writable_pins, trust_watchdog=False)
        for pin in self.analog_outputs:
            if pin.is_offset_missing:
                reason = completeness.explain_missing_offset(pin)
                raise RigError(f"the output pin {pin.name} may still hold its voltage: {reason}")
        completeness.check_safe_levels_known(self.analog_outputs)

    def close(self) -> None:
        self._close_tasks()
        self.state.line_tasks[:] = 0
        if self.watchdog:
            self.watchdog.close()
        for line in self.lines:
            line.close()

    def _close_tasks(self) -> None:
        # NI's driver reuses the values of handles, so a stale one could reach another task.
        self.state.analog_input_task = 0
        self.state.analog_output_task = 0
        self.state.input_tasks[:] = 0
        self._is_running = False
        while self._tasks:
            library.close_task(self._tasks.pop(0))
