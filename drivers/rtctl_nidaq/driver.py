"""The driver of an NI card."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from rtctl.contract import Driver, FieldError, Finding, Port, Sample, Setup
from rtctl_nidaq import capabilities, examination, library, messages, threads, ticking, trial
from rtctl_nidaq.card import Card
from rtctl_nidaq.options import NidaqOptions

_BARE = {"m": 'metres, so write "2.5 mm/V" or "18 mm"', "rad": 'radians, so write "36 deg/V" or "90 deg"'}


class NidaqDriver(Driver[NidaqOptions]):
    options_type = NidaqOptions
    signals_type = ticking.Signals

    def __init__(self, options: NidaqOptions, setup: Setup) -> None:
        super().__init__(options, setup)
        if options.amplifier_gain == 0:
            raise FieldError("amplifier_gain", f"cannot be 0: {self._gain_wanted}")
        if options.watchdog and options.watchdog.timeout < 4 / setup.rate:
            raise FieldError("watchdog.timeout", "is shorter than four ticks: lengthen it")
        self._card = Card(options, setup.rate, setup.safe_output)

    @property
    def _gain_wanted(self) -> str:
        unit = "amperes" if self.setup.plant.amplifier == "current" else "volts"
        return f"give the coil {unit} per volt from the card"

    def check_complete(self) -> None:
        options, setup = self.options, self.setup
        if setup.plant.endless:
            mend = "give plant.stroke, as the range that the sensor covers"
            raise FieldError("input", f"is an analogue sensor, which cannot follow an axis without end: {mend}")
        if options.calibrated is None:
            raise FieldError(
                "calibration",
                "is not filled in: read both stops with `rtctl doctor --rig FILE`, then give gain and offset",
            )
        if options.amplifier_gain is None:
            raise FieldError("amplifier_gain", f"is not filled in: {self._gain_wanted}")
        low, high = sorted(limit / options.amplifier_gain for limit in setup.output_limits)
        if low < options.output_range[0] - 1e-12 or high > options.output_range[1] + 1e-12:
            needs = f"limits.output needs {low:g} V to {high:g} V from the card"
            raise FieldError("output_range", f"is too narrow, as {needs}: widen it, or narrow limits.output")
        volts, metres = options.calibrated.points()
        stops = np.polyval(np.polyfit(metres, volts, 1), setup.plant.stroke)
        spare = 0.02 * (options.input_range[1] - options.input_range[0])
        if stops.min() < options.input_range[0] - spare or stops.max() > options.input_range[1] + spare:
            spans = f"puts the stroke at {stops[0]:.3g} V to {stops[1]:.3g} V, outside input_range"
            raise FieldError("calibration", f"{spans}: check its units, or widen the range")
        if np.ptp(stops) < 0.01 * (options.input_range[1] - options.input_range[0]):
            spans = f"makes the whole stroke {np.ptp(stops):.2g} V"
            raise FieldError("calibration", f"{spans}: a bare number is {_BARE[setup.plant.units.position]}")

    @property
    def resource(self) -> str:
        return f"nidaq:{self._card.output.device.lower()}"

    @property
    def noise(self) -> float:
        return self.options.noise

    @property
    def sensor_resolution(self) -> float:
        return self.options.sensor_resolution

    @property
    def output_resolution(self) -> float:
        return self.options.output_resolution

    @property
    def unplugged_position(self) -> float | None:
        if self.options.calibrated is None:
            return None
        sample = Sample()
        ticking.calibrate(self._card.wires, ticking.Signals(sensor_volts=0.0), sample)
        return sample.position

    @contextmanager
    def prepared(self) -> Iterator[None]:
        library.load()  # a rescue must not wait for it
        yield

    def open(self) -> Port:
        options, card = self.options, self._card
        version = library.load()
        for function in (ticking.write_through, ticking.note_fed, ticking.outlast_watchdog):
            function.load()
        with library.translated(f"setting up {card.name}"):
            devices = capabilities.check(options, self.setup.rate)
            facts: dict[str, str | int | float] = {
                "card": " + ".join(device.product_type for device in devices),
                "card_serial": " + ".join(f"{device.serial_num:08X}" for device in devices),
                "card_rate": card.open(),
                "card_call_time": trial.check_rate(trial.idle(card), card.rate),
                "card_refused": ", ".join(card.refused),
                "nidaqmx_version": version,
            }
            simulated = any(device.is_simulated for device in devices)
        virtual = bool(card.wires.pacer.clock.read)
        self._cores = threads.cores()  # the loop's thread is not pinned yet
        return Port(ticking.read, ticking.write, card.wires, ticking.wait, simulated, virtual, facts)

    def start(self, polling: float) -> None:
        def start_tasks() -> None:
            self._card.start(polling)
            self._card.enable()

        with library.translated(f"starting {self._card.name}"):
            threads.on_an_ordinary_thread(start_tasks, self._cores)

    def go_safe(self) -> None:
        self._card.go_safe()

    def close(self) -> None:
        self._card.close()

    def rescue(self) -> None:
        library.load()
        with closing(self._card):
            self._card.rescue()

    def explain(self, status: int) -> str:
        return messages.meaning(status, library.describe(status))

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        return examination.survey()

    def examine(self) -> Iterator[Finding]:
        return examination.examine(self.options, self.setup)

    def loop_back(self) -> Iterator[Finding]:
        return examination.loop_back(self.options, self.setup)
