"""The driver itself, and its part of `rtctl doctor`."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rtctl.contract import FieldError, Finding, Port, RigError, Setup
from rtctl_cards import trial
from rtctl_cards.driver import CardDriver
from rtctl_cards.loop_back import LoopBack
from rtctl_cards.pinout import Kind
from rtctl_comedi import library, ticking
from rtctl_comedi.card import Card
from rtctl_comedi.lines import shared_group
from rtctl_comedi.options import ComediOptions, ComediOutputOptions


class ComediDriver(CardDriver[ComediOptions]):
    options_type = ComediOptions
    signals_type = ticking.Signals
    axis_keys = (*CardDriver.axis_keys, "jumper_range")
    output_options_type = ComediOutputOptions

    _card: Card | None = None

    def __init__(self, options: ComediOptions, setup: Setup) -> None:
        super().__init__(options, setup, options.device)
        for pin in (*self.pinout.inputs, *self.pinout.outputs):
            if pin.kind == Kind.COUNTER:
                mend = "use the nidaq driver, or a sensor that gives a voltage"
                raise FieldError(
                    pin.key,
                    f"is a counter, and each of Comedi's cards counts in a way of its own: {mend}",
                )
            if pin.written != pin.name:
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
        library.functions()  # a rescue must wait neither for this nor for the compiler
        ticking.write.load()
        ticking.write_one.load()
        yield

    def open(self) -> Port:
        card = self._card = Card(self.options, self.pinout)
        card.open()
        facts: dict[str, str | int | float] = {
            "card": f"{card.device.board} ({card.device.driver})",
            "card_calibration": str(card.calibration.path) if card.calibration.found else "none",
            "card_call_time": trial.check_rate(card.try_out(), self.setup.rate),
        }
        return Port(
            ticking.read, ticking.write, card.wires, simulated=card.device.simulated, facts=facts
        )

    def go_safe(self) -> None:
        if self._card is not None:
            self._card.go_safe()

    def close(self) -> None:
        card, self._card = self._card, None
        if card is not None:
            card.close()

    def rescue(self) -> None:
        with closing(Card(self.options, self.pinout)) as card:
            card.rescue()

    def explain(self, status: int) -> str:
        return f"{library.meaning(status)}. One call writes and reads, so an output may be at fault"

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        library.functions()
        if not (paths := library.device_files()):
            try:
                library.require_module()
                yield Finding(
                    "Comedi device", "note", "none found", "look at `dmesg` for the card's driver"
                )
            except RigError as error:
                yield Finding("Comedi device", "note", str(error))
        for path in paths:
            try:
                with closing(library.Device(str(path))) as device:
                    yield Finding(
                        "Comedi device",
                        "ok",
                        f"{path}: {device.board}{', SIMULATED' * device.simulated}",
                    )
            except RigError as error:
                yield Finding("Comedi device", "note", str(error))

    def examine(self) -> Iterator[Finding]:
        with closing(Card(self.options, self.pinout)) as card:
            yield from (Finding("card", "problem", refusal) for refusal in card.refusals)
            if card.refusals:
                return
            yield Finding(
                "card",
                "ok",
                f"{card.device.board} has the channels and ranges that the rig file asks for",
            )
            if not card.calibration.found:
                yield Finding(
                    "card's calibration", "note", "none, so its ranges are taken as they are named"
                )
            for channel in (*card.inputs.values(), *card.outputs.values()):
                if channel.pin.kind == Kind.ANALOG:
                    yield from trial.coarser_steps(
                        channel.pin, channel.span, channel.most.bit_length()
                    )
            yield from map(trial.output_finding, self.pinout.outputs)
            # To make a driven line an input would leave its whole group floating.
            if misplaced := card.lines.driven_inputs() + card.lines.inputs_beside_outputs():
                raise RigError(shared_group(misplaced[0]))
            card.open_inputs()
            found, label = card.try_out(writes=False), "SIMULATED " * card.device.simulated
        yield from trial.readings(self.pinout, found, label)
        yield Finding(
            "ticks",
            "ok",
            f"{label}reading takes {1e6 * trial.check_rate(found, self.setup.rate):.1f} µs",
        )
        mend = "keep the amplifier's switch within reach, or use an NI X Series card with the nidaq driver"
        yield Finding(
            "watchdog",
            "warning",
            "Comedi has none: if the PC dies, the coil keeps its voltage",
            mend,
        )

    def loop_back(self) -> Iterator[Finding]:
        test = LoopBack(self.pinout)
        with closing(Card(self.options, self.pinout)) as card:
            card.open()
            try:
                found = card.try_out(test.commands())
            finally:
                card.go_safe()
        return test.findings(found, "SIMULATED " * card.device.simulated)
