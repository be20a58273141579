"""An open card: its instructions, a trial of them, and its safe outputs."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from rtctl.contract import Frame, RigError
from rtctl.jit.record import address_of, offset_of
from rtctl_cards import scaling, trial
from rtctl_cards.pinout import Kind, Pin, Pinout, spans
from rtctl_comedi import channels, library, quirks, ticking
from rtctl_comedi.channels import Channel
from rtctl_comedi.lines import Lines
from rtctl_comedi.options import ComediOptions

_ATTEMPTS, _PAUSE = 20, 0.005  # s, at a safe write
_LONGEST_WAIT = 1e-3  # s between two ticks of a trial


class Card:
    """Making one drives no output. No subdevice is locked: a dying loop's lock would hold up its rescue."""

    def __init__(self, options: ComediOptions, pinout: Pinout) -> None:
        self.options, self.pinout, self.device = options, pinout, library.Device(options.device)
        self.wires = ticking.Wires(
            do_list=library.address("do_insnlist"), error_number=library.address("errno")
        )
        self.wires.device, self.wires.settling_ns = (
            self.device.handle,
            round(1e9 * options.settling),
        )
        scaling.fill(self.wires.scaling, pinout)
        self.refusals: list[
            str
        ] = []  # what keeps it from a run. The outputs that were found can still be made safe
        self._unwritable: dict[int, str] = {}  # why, for each output that is not among `outputs`
        self.outputs = self._find(pinout.outputs, self._unwritable)
        self.inputs = self._find(pinout.inputs, {})
        try:
            self._check_output_ranges()
            self._check_leads()
            self.lines = Lines(self.device, self.inputs, self.outputs)
            with channels.calibration_of(self.device, options.calibration_file) as self.calibration:
                self._list_writes()
                self._list_reads()
        except BaseException:
            self.close()
            raise
        for channel in self.calibration.lacking[:1]:
            mend = "run `comedi_soft_calibrate` (M Series) or `comedi_calibrate`, or set driver.calibration_file"
            self.refusals.append(
                f"{self.calibration.path} does not calibrate {channel.pin.name} on this range: {mend}"
            )
        if self.calibration.other_card:
            self.refusals.insert(
                0,
                f"{self.calibration.path} calibrates {self.calibration.other_card}, but this card is "
                f"{self.device.board} ({self.device.driver}): calibrate it, or set driver.calibration_file to its own",
            )
        elif options.calibration_file and not self.calibration.found:
            self.refusals.insert(
                0,
                f"driver.calibration_file: {options.calibration_file} is not one that Comedi can read",
            )

    def _find(self, pins: Sequence[Pin], missing: dict[int, str]) -> dict[int, Channel]:
        """Gives the channels by their number among `pins`, and adds to `missing` why each of the others is not."""
        located = {}
        for number, pin in enumerate(pins):
            try:
                located[number] = channels.find(self.device, pin)
            except RigError as error:
                self.refusals.append(str(error))
                missing[number] = f"it was not written. {error}"
        return located

    def _check_output_ranges(self) -> None:
        analog = {
            number: channel
            for number, channel in self.outputs.items()
            if channel.pin.kind == Kind.ANALOG
        }
        first = next(iter(analog.values()), None)
        for number, channel in analog.items():
            pin = channel.pin
            if not spans(channel.span, pin.range):
                jumper = channels.shown_range(channel.span)
                self.refusals.append(
                    f"driver.{pin.key}_range: reaches past jumper_range: keep it within {jumper}"
                )
            if (
                first
                and self.device.driver in quirks.ONE_OUTPUT_RANGE
                and channel.range != first.range
            ):
                self.refusals.append(
                    f"driver.{pin.key}: {self.device.board} has one range for all outputs, but {pin.name} would get "
                    f"{channels.shown_range(channel.span)} and {first.pin.name} {channels.shown_range(first.span)}: "
                    "give them the same"
                )
                self.outputs[number] = channel._replace(
                    range=first.range, span=first.span
                )  # for its safe value

    def _check_leads(self) -> None:
        try:
            channels.check_leads(self.device, self.inputs.values())
        except RigError as error:
            self.refusals.append(str(error))

    def _instruct(self, index: int, kind: int, channel: Channel, count: int, data: int) -> None:
        instruction = self.wires.instructions[index]
        instruction.kind, instruction.count, instruction.data = kind, count, data
        instruction.subdevice, instruction.channel = channel.subdevice, channel.packed

    def _convert(self, converter: ticking.Converter, channel: Channel) -> int:
        """Gives the address of its code."""
        converter.most, converter.coefficients[1] = channel.most, 1.0
        if channel.pin.kind == Kind.ANALOG:
            polynomial = self.calibration.polynomial(channel)
            converter.origin, terms = polynomial.origin, polynomial.order + 1
            converter.coefficients[:] = [*polynomial.coefficients[:terms], *[0.0] * (4 - terms)]
        return address_of(converter) + offset_of(converter, "code")

    def _list_writes(self) -> None:
        for number, channel in self.outputs.items():
            code = self._convert(self.wires.outputs[number], channel)
            self._instruct(len(self.pinout.outputs) - 1 - number, library.WRITE, channel, 1, code)

    def _list_reads(self) -> None:
        wires, several = self.wires, len(self.pinout.reading(Kind.ANALOG)) > 1
        for number, channel in self.inputs.items():
            code = self._convert(wires.inputs[number], channel)
            steps = [(library.READ, 1, code)]
            if (
                several and wires.settling_ns and channel.pin.kind == Kind.ANALOG
            ):  # a read of nothing only switches
                steps[:0] = [
                    (library.READ, 0, code),
                    (library.WAIT, 1, address_of(wires) + offset_of(wires, "settling_ns")),
                ]
            for kind, count, data in steps:
                self._instruct(len(self.pinout.outputs) + wires.reads, kind, channel, count, data)
                wires.reads += 1

    def open_inputs(self) -> None:
        for refusal in self.refusals:
            raise RigError(refusal)
        self.lines.turn_inputs()

    def open(self) -> None:
        """A killed program may have left any voltage, so the outputs are made safe even if a run is refused."""
        try:
            if (
                self._write_safe_values()
            ):  # first, since turning a line may move others, the enable line among them
                self.go_safe()  # tries again, or raises
            self.open_inputs()
        except RigError:
            with suppress(RigError):
                self.go_safe()
            raise
        self.go_safe()

    def _unreadable(self) -> Iterator[str]:
        """A list does not say which of its instructions has failed."""
        for channel in self.inputs.values():
            try:
                self.device.ask(library.READ, channel.subdevice, channel.packed, 0)
            except RigError:
                yield f"driver.{channel.pin.key} ({channel.pin.name})"

    def try_out(
        self, commands: Iterable[trial.Command] | None = None, *, writes: bool = True
    ) -> trial.Trial:
        signals = ticking.AllSignals()

        def tick(frame: Frame) -> tuple[float]:
            time.sleep(min(1 / self.pinout.setup.rate, _LONGEST_WAIT))
            began = time.perf_counter()
            if status := ticking.read(self.wires, signals, frame):
                failing = ", ".join(self._unreadable()) or self.device.board
                raise RigError(f"trying {failing}: {library.meaning(status)}")
            took = time.perf_counter() - began
            if writes:
                ticking.write(self.wires, signals, frame)
            return (took,)

        ticking.read.load()
        return trial.run(self.pinout, self.wires.scaling, tick, commands)

    def go_safe(self) -> None:
        """Each output by itself, and the enable line first."""
        for attempt in range(_ATTEMPTS):
            time.sleep(_PAUSE if attempt else 0)
            failed = self._write_safe_values()
            self.lines.drive_outputs(self._write, failed)
            if not failed:
                break
        failed |= self._unwritable
        doubts = {
            number: why for number, channel in self.outputs.items() if (why := self._doubt(channel))
        }
        if failed := doubts | failed:
            raise RigError(
                ". ".join(
                    f"{self.pinout.outputs[n].name} may still be driven: {why}"
                    for n, why in failed.items()
                )
            )

    def rescue(self) -> None:
        for number, pin in enumerate(self.pinout.outputs):
            if pin.zero_unknown and number in self.outputs:
                del self.outputs[number]
                self._unwritable[number] = trial.unknown_zero(pin)
        self.go_safe()
        trial.refuse_unknown_safe(self.pinout.outputs)

    def _write_safe_values(self) -> dict[int, str]:
        """Turns no line. Gives what went wrong, by output."""
        ticking.write(
            self.wires, ticking.AllSignals(), scaling.safe_frame(self.pinout)
        )  # only works out the codes
        self.wires.pending = 0
        return {number: why for number in self.outputs if (why := self._write(number))}

    def _doubt(self, channel: Channel) -> str:
        """Why the code that was written may not give the safe value."""
        pin: Any = channel.pin
        if pin.kind == Kind.ANALOG and not pin.range[0] <= (pin.safe_on_pin or 0.0) <= pin.range[1]:
            return f"{pin.safe_key} lies outside driver.{pin.key}_range, whose end was written: widen the range"
        if pin.kind == Kind.ANALOG and not spans(channel.span, (pin.safe_on_pin or 0.0,) * 2):
            return f"{pin.safe_key} lies outside the card's range, {channels.shown_range(channel.span)}"
        if channel in self.calibration.lacking:
            return "it was written without the card's calibration, so it may be off by a few per cent of its range"
        return ""

    def _write(self, number: int) -> str:
        """Gives what went wrong."""
        status = ticking.write_one(self.wires, ticking.Choice(output=number))
        return library.meaning(status) if status else ""

    def close(self) -> None:
        self.wires.device = 0
        self.device.close()
