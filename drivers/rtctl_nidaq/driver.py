"""The driver of an NI card."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from rtctl.contract import Driver, FieldError, Finding, Port, Setup
from rtctl_nidaq import capabilities, examination, library, messages, ticking, trial
from rtctl_nidaq.card import Card
from rtctl_nidaq.options import NidaqOptions


class NidaqDriver(Driver[NidaqOptions]):
    options_type = NidaqOptions
    signals_type = ticking.Signals

    def __init__(self, options: NidaqOptions, setup: Setup) -> None:
        super().__init__(options, setup)
        if options.amplifier_gain == 0:
            raise FieldError("amplifier_gain", "cannot be 0: give the coil volts per volt from the card")
        if options.watchdog and options.watchdog.timeout < 4 / setup.rate:
            raise FieldError("watchdog.timeout", "is shorter than four ticks: lengthen it")
        self._card = Card(options, setup.rate, setup.safe_output)

    def check_complete(self) -> None:
        options, setup = self.options, self.setup
        if options.calibration is None or not options.calibration.complete:
            raise FieldError(
                "calibration",
                "is not filled in: read both stops with `rtctl doctor --rig FILE`, then give gain and offset",
            )
        if options.amplifier_gain is None:
            raise FieldError("amplifier_gain", "is not filled in: give the coil volts per volt from the card")
        low, high = sorted(limit / options.amplifier_gain for limit in setup.output_limits)
        if low < options.output_range[0] - 1e-12 or high > options.output_range[1] + 1e-12:
            needs = f"limits.output needs {low:g} V to {high:g} V from the card"
            raise FieldError("output_range", f"is too narrow, as {needs}: widen it, or narrow limits.output")
        volts, metres = options.calibration.points()
        stops = np.polyval(np.polyfit(metres, volts, 1), setup.plant.stroke)
        spare = 0.02 * (options.input_range[1] - options.input_range[0])
        if stops.min() < options.input_range[0] - spare or stops.max() > options.input_range[1] + spare:
            spans = f"puts the stroke at {stops[0]:.3g} V to {stops[1]:.3g} V, outside input_range"
            raise FieldError("calibration", f"{spans}: check its units, or widen the range")
        if np.ptp(stops) < 0.01 * (options.input_range[1] - options.input_range[0]):
            spans = f"makes the whole stroke {np.ptp(stops):.2g} V"
            raise FieldError("calibration", f'{spans}: a bare number is metres, so write "2.5 mm/V" or "18 mm"')

    @property
    def resource(self) -> str:
        return f"nidaq:{self.options.device.lower()}"

    @property
    def noise(self) -> float:
        return self.options.noise

    @contextmanager
    def prepared(self) -> Iterator[None]:
        library.load()  # a rescue must not wait for it
        yield

    def open(self) -> Port:
        options, card = self.options, self._card
        version = library.load()
        for function in (ticking.write_through, ticking.note_fed, ticking.outlast_watchdog):
            function.load()
        with library.translated(f"setting up {options.device}"):
            device = capabilities.find_device(options.device)
            capabilities.check(device, options, self.setup.rate)
            card.open_watchdog()
            facts = {
                "card": device.product_type,
                "card_serial": f"{device.serial_num:08X}",
                "card_rate": card.open(),
                "card_call_time": trial.check_rate(card),
                "nidaqmx_version": version,
            }
            virtual = bool(card.wires.pacer.clock.read)
            return Port(ticking.read, ticking.write, card.wires, ticking.wait, device.is_simulated, virtual, facts)

    def start(self, polling: float) -> None:
        with library.translated(f"starting {self.options.device}"):
            self._card.start(polling)
            self._card.enable()

    def go_safe(self) -> None:
        self._card.go_safe()

    def close(self) -> None:
        self._card.close()

    def rescue(self) -> None:
        library.load()
        with closing(self._card):
            self._card.go_safe()

    def explain(self, status: int) -> str:
        return messages.meaning(status, library.describe(status))

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        return examination.survey()

    def examine(self) -> Iterator[Finding]:
        return examination.examine(self.options, self.setup)

    def loop_back(self) -> Iterator[Finding]:
        return examination.loop_back(self.options, self.setup)
