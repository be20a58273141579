"""`ComediDriver`, which a rig file selects with `driver: {type: comedi}`."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rtctl.contract import FieldError, Finding, Port, RigError, Setup
from rtctl_cards import dry_run, findings
from rtctl_cards.driver import CardDriver
from rtctl_cards.loop_back import LoopBack
from rtctl_cards.pinout import Kind
from rtctl_comedi import library, tick
from rtctl_comedi.card import Card
from rtctl_comedi.channels import AnyChannel
from rtctl_comedi.lines import explain_shared_direction
from rtctl_comedi.options import ComediOptions, ComediOutputOptions


class ComediDriver(CardDriver[ComediOptions]):
    """Serves the analogue pins and digital lines of one card, paced by the PC's clock."""

    options_type = ComediOptions
    signals_type = tick.Signals
    axis_keys = (*CardDriver.axis_keys, "jumper_range")
    output_options_type = ComediOutputOptions

    def __init__(self, options: ComediOptions, setup: Setup) -> None:
        super().__init__(options, setup, options.device)
        self._card: Card | None = None
        for pin in self.pinout.pins:
            if pin.kind == Kind.COUNTER:
                raise FieldError(
                    pin.key,
                    "is a counter, and each of Comedi's cards counts in a way of its own: "
                    "use the nidaq driver, or a sensor that gives a voltage",
                )
            if pin.spelling != pin.name:
                raise FieldError(
                    pin.key,
                    f'names a device, but all pins are on driver.device: write "{pin.name}"',
                )

    @property
    def resource(self) -> str:
        path = str(Path(self.options.device).resolve())
        return "comedi:" + re.sub(r"_subd\d+$", "", path)  # a subdevice's file opens the whole card

    @contextmanager
    def prepared(self) -> Iterator[None]:
        # A rescue must wait neither for the library to load nor for the compiler.
        library.functions()
        tick.write.load()
        tick.write_output.load()
        yield

    def open(self) -> Port:
        card = Card(self.options, self.pinout)
        self._card = card
        card.open()
        calibration_file = "none"
        if card.calibration.is_usable:
            calibration_file = str(card.calibration.path)
        log_attributes: dict[str, str | int | float] = {
            "card": f"{card.device.board} ({card.device.driver})",
            "card_calibration": calibration_file,
            "card_call_time": dry_run.check_rate(card.make_dry_run(), self.setup.rate),
        }
        return Port(
            tick.read,
            tick.write,
            card.state,
            simulated=card.device.is_simulated,
            facts=log_attributes,
        )

    def go_safe(self) -> None:
        if self._card is not None:
            self._card.go_safe()

    def close(self) -> None:
        card = self._card
        self._card = None
        if card is not None:
            card.close()

    def rescue(self) -> None:
        with closing(Card(self.options, self.pinout)) as card:
            card.rescue()

    def explain(self, status: int) -> str:
        return f"{library.explain(status)}. One call writes and reads, so an output may be at fault"

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        library.functions()
        paths = library.device_files()
        if not paths:
            yield _no_device_finding()
        for path in paths:
            yield _device_finding(path)

    def examine(self) -> Iterator[Finding]:
        with closing(Card(self.options, self.pinout)) as card:
            if card.refusals:
                for refusal in card.refusals:
                    yield Finding("card", "problem", refusal)
                return
            yield from _card_findings(card)
            # Making a driven line an input would leave all outputs of its group floating.
            misplaced = card.lines.driven_inputs() + card.lines.inputs_grouped_with_outputs()
            if misplaced:
                raise RigError(explain_shared_direction(misplaced[0]))
            card.open_inputs()
            record = card.make_dry_run(write_outputs=False)

        label = findings.simulation_label(card.device.is_simulated)
        yield from findings.input_findings(self.pinout, record, label)
        call_time = dry_run.check_rate(record, self.setup.rate)
        yield Finding("ticks", "ok", f"{label}reading takes {1e6 * call_time:.1f} µs")
        yield Finding(
            "watchdog",
            "warning",
            "Comedi has none: if the PC dies, the coil keeps its voltage",
            "keep the amplifier's switch within reach, "
            "or use an NI X Series card with the nidaq driver",
        )

    def loop_back(self) -> Iterator[Finding]:
        test = LoopBack(self.pinout)
        with closing(Card(self.options, self.pinout)) as card:
            card.open()
            try:
                record = card.make_dry_run(test.commands())
            finally:
                card.go_safe()
        return test.findings(record, findings.simulation_label(card.device.is_simulated))


def _no_device_finding() -> Finding:
    try:
        library.check_module_loaded()
    except RigError as error:
        return Finding("Comedi device", "note", str(error))
    return Finding("Comedi device", "note", "none found", "look at `dmesg` for the card's driver")


def _device_finding(path: Path) -> Finding:
    try:
        with closing(library.Device(str(path))) as device:
            text = f"{path}: {device.board}"
            if device.is_simulated:
                text += ", SIMULATED"
            return Finding("Comedi device", "ok", text)
    except RigError as error:
        return Finding("Comedi device", "note", str(error))


def _card_findings(card: Card) -> Iterator[Finding]:
    """Reports on the calibration, ranges and outputs of a card that suits the rig file."""
    text = f"{card.device.board} has the channels and ranges that the rig file asks for"
    yield Finding("card", "ok", text)
    if not card.calibration.is_usable:
        yield Finding("card's calibration", "note", "none, so its nominal ranges are used")
    all_channels: list[AnyChannel] = [*card.inputs.values(), *card.outputs.values()]
    for channel in all_channels:
        if channel.pin.kind == Kind.ANALOG:
            bits = channel.max_code.bit_length()
            yield from findings.range_findings(channel.pin, channel.voltage_range, bits)
    yield from map(findings.output_finding, card.pinout.outputs)
