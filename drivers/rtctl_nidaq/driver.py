"""The driver of an NI card."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import pairwise

from rtctl.contract import FieldError, Finding, OutputPin, Port, Setup
from rtctl_cards import trial
from rtctl_cards.driver import CardDriver
from rtctl_cards.pinout import NONE, Kind, Pin
from rtctl_nidaq import capabilities, examination, library, messages, threads, ticking
from rtctl_nidaq.card import Card
from rtctl_nidaq.lines import LEAST_TICKS
from rtctl_nidaq.options import NidaqInputOptions, NidaqOptions


class NidaqDriver(CardDriver[NidaqOptions]):
    options_type = NidaqOptions
    signals_type = ticking.Signals
    axis_keys = (*CardDriver.axis_keys, "filter")
    input_options_type = NidaqInputOptions

    def __init__(self, options: NidaqOptions, setup: Setup) -> None:
        super().__init__(options, setup, options.device)
        if options.stated_watchdog and options.stated_watchdog.timeout < LEAST_TICKS / setup.rate:
            raise FieldError("watchdog.timeout", "is shorter than four ticks: lengthen it")
        if options.counter_timing == "hardware" and not options.clocked:
            raise FieldError(
                "counter_timing",
                "needs the clock of `timing: hardware`: remove it, or set that too",
            )
        for sensor in self.pinout.reading(Kind.ANALOG):
            from_defaults = (
                sensor.axis != NONE and sensor.owner.name and "filter" not in sensor.owner.own_keys
            )
            if sensor.options.filter and not from_defaults:
                raise FieldError(
                    f"{sensor.prefix}filter", "belongs to an encoder or a line: remove it"
                )
        for first, pin in (
            *pairwise(self.pinout.reading(Kind.ANALOG)),
            *pairwise(self.pinout.writing(Kind.ANALOG)),
        ):
            if pin.device.lower() != first.device.lower():
                raise FieldError(
                    pin.key,
                    f"shares a task with driver.{first.key}, so it must be on {first.device} too",
                )
        self._card = Card(options, self.pinout)

    @property
    def resource(self) -> str:
        return self.device_of(self._card.analog_outputs[0])

    def device_of(self, pin: Pin) -> str:
        return f"nidaq:{pin.device.lower()}"

    @property
    def output_pins(self) -> Mapping[str, OutputPin]:
        pins = dict(super().output_pins)
        for line in self._card.lines:
            if line.pin.owner is None:  # the watchdog's own, which is no channel of the rig
                pins[line.pin.key] = OutputPin(self.device_of(line.pin), line.pin.terminal)
        return pins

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
            devices = capabilities.check(options, self.pinout)
            rate = card.open()
            reset_time = card.watchdog.reset_time if card.watchdog else 0.0
            facts: dict[str, str | int | float] = {
                "card": " + ".join(device.product_type for device in devices),
                "card_serial": " + ".join(f"{device.serial_num:08X}" for device in devices),
                "card_rate": rate,
                "card_call_time": trial.check_rate(card.try_out(), card.rate, reset_time),
                "card_refused": ", ".join(dict.fromkeys(card.refused)),
                "nidaqmx_version": version,
            }
            simulated = any(device.is_simulated for device in devices)
        virtual = bool(card.wires.pacer.clock.read)
        self._cores = threads.cores()  # the loop's thread is not pinned yet
        return Port(
            ticking.read, ticking.write, card.wires, ticking.wait, simulated, virtual, facts
        )

    def start(self, polling: float) -> None:
        def start_tasks() -> None:
            self._card.start(polling)
            if self._card.watchdog:
                self._card.watchdog.arm()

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
        return examination.examine(self.options, self.pinout)

    def loop_back(self) -> Iterator[Finding]:
        return examination.loop_back(self.options, self.pinout)
