"""`NidaqDriver`, which a rig file selects with `driver: {type: nidaq}`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import pairwise

from rtctl.contract import FieldError, Finding, OutputPin, Port, Setup
from rtctl_cards import dry_run
from rtctl_cards.driver import CardDriver
from rtctl_cards.pinout import Kind, Pin
from rtctl_nidaq import capabilities, diagnostics, library, status_codes, threads, tick
from rtctl_nidaq.card import Card
from rtctl_nidaq.options import NidaqInputOptions, NidaqOptions, filter_width
from rtctl_nidaq.watchdog import MIN_TIMEOUT_TICKS


class NidaqDriver(CardDriver[NidaqOptions]):
    """Serves analogue pins, encoders and digital lines, paced by the card's clock or the PC's."""

    options_type = NidaqOptions
    signals_type = tick.Signals
    axis_keys = (*CardDriver.axis_keys, "filter")
    input_options_type = NidaqInputOptions

    def __init__(self, options: NidaqOptions, setup: Setup) -> None:
        super().__init__(options, setup, options.device)
        watchdog = options.requested_watchdog
        if watchdog and watchdog.timeout < MIN_TIMEOUT_TICKS / setup.rate:
            raise FieldError("watchdog.timeout", "is shorter than four ticks: lengthen it")
        if options.counter_timing == "hardware" and not options.is_clocked:
            raise FieldError(
                "counter_timing",
                "needs the clock of `timing: hardware`: remove it, or set that too",
            )
        for pin in self.pinout.inputs_of(Kind.ANALOG):
            if filter_width(pin) and not pin.inherits("filter"):
                raise FieldError(
                    f"{pin.prefix}filter", "belongs to an encoder or a line: remove it"
                )
        _check_same_device(self.pinout.inputs_of(Kind.ANALOG))
        _check_same_device(self.pinout.outputs_of(Kind.ANALOG))
        self._card = Card(options, self.pinout)

    @property
    def resource(self) -> str:
        return self.device_of(self._card.analog_outputs[0])

    def device_of(self, pin: Pin) -> str:
        return f"nidaq:{pin.device.lower()}"

    @property
    def output_pins(self) -> Mapping[str, OutputPin]:
        """The rig's outputs and, under its key, a watchdog line that is no channel of the rig."""
        pins = dict(super().output_pins)
        for line in self._card.lines:
            if not line.is_rig_channel:
                pins[line.pin.key] = OutputPin(self.device_of(line.pin), line.pin.canonical_name)
        return pins

    @contextmanager
    def prepared(self) -> Iterator[None]:
        library.load()  # a rescue must not wait for this
        yield

    def open(self) -> Port:
        card = self._card
        version = library.load()
        # Neither the start nor the way to a safe output may wait for the compiler.
        tick.write_analog_and_wait.load()
        tick.store_feed_time.load()
        tick.wait_for_watchdog_expiry.load()

        with library.translate_errors(f"setting up {card.name}"):
            devices = capabilities.check(self.options, self.pinout)
            actual_rate = card.open()
            feed_time = card.watchdog.feed_time if card.watchdog else 0.0
            log_attributes: dict[str, str | int | float] = {
                "card": " + ".join(device.product_type for device in devices),
                "card_serial": " + ".join(f"{device.serial_num:08X}" for device in devices),
                "card_rate": actual_rate,
                "card_call_time": dry_run.check_rate(card.make_dry_run(), card.rate, feed_time),
                "card_refused": card.refused_settings,
                "nidaqmx_version": version,
            }
            is_simulated = any(device.is_simulated for device in devices)
        self._cores = threads.cores()  # the loop's thread is not pinned to one yet
        return Port(
            tick.read,
            tick.write,
            card.state,
            wait=tick.wait,
            simulated=is_simulated,
            virtual_clock=card.has_virtual_clock,
            facts=log_attributes,
        )

    def start(self, polling: float) -> None:
        def start_tasks() -> None:
            self._card.start(polling)
            if self._card.watchdog:
                self._card.watchdog.arm()

        with library.translate_errors(f"starting {self._card.name}"):
            threads.run_on_ordinary_thread(start_tasks, self._cores)

    def go_safe(self) -> None:
        self._card.go_safe()

    def close(self) -> None:
        self._card.close()

    def rescue(self) -> None:
        library.load()
        with closing(self._card):
            self._card.rescue()

    def explain(self, status: int) -> str:
        return status_codes.explain(status, library.error_string(status))

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        return diagnostics.survey()

    def examine(self) -> Iterator[Finding]:
        return diagnostics.examine(self.options, self.pinout)

    def loop_back(self) -> Iterator[Finding]:
        return diagnostics.loop_back(self.options, self.pinout)


def _check_same_device(pins: Sequence[Pin]) -> None:
    """Raises `FieldError` unless these pins, which share a task, are on one device."""
    for previous, pin in pairwise(pins):
        if pin.device.lower() != previous.device.lower():
            raise FieldError(
                pin.key,
                f"shares a task with driver.{previous.key}, so it must be on {previous.device} too",
            )
