"""An open Comedi card: it builds the tick's instruction list, and makes the outputs safe.

`ComediDriver` makes a `Card` for each run, rescue and examination.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from rtctl.contract import Frame, RigError, address_of
from rtctl_cards import completeness, dry_run, scaling
from rtctl_cards.pinout import Input, Kind, Output, Pinout, format_range, range_contains
from rtctl_comedi import channels, library, quirks, tick
from rtctl_comedi.calibration import open_calibration
from rtctl_comedi.channels import AnyChannel, Channel
from rtctl_comedi.lines import LineDirections
from rtctl_comedi.options import ComediOptions

# A safe write that fails is tried again for about 0.1 s. These are empirical.
_SAFE_WRITE_ATTEMPTS = 20
_SAFE_WRITE_PAUSE = 0.005  # s
_MAX_DRY_RUN_PERIOD = 1e-3  # s; keeps the dry run short at a low rate


class Card:
    """A card with the rig's pins looked up on it. The constructor drives no output.

    What is wrong with the rig file is collected in `refusals`, and raised only by `open`, so that
    the outputs that were found can still be made safe. No subdevice is locked, since the lock of
    a dying loop would hold up its rescue.

    Inputs and outputs are known by their index in the pinout.
    """

    def __init__(self, options: ComediOptions, pinout: Pinout) -> None:
        self.options = options
        self.pinout = pinout
        self.device = library.Device(options.device)
        self.state = tick.State(
            do_insnlist=library.function_address("do_insnlist"),
            get_errno=library.function_address("errno"),
            device=self.device.handle,
        )
        self.state.settling_ns.value = round(1e9 * options.settling)
        scaling.fill(self.state.scaling, pinout)

        self.refusals: list[str] = []  # the reasons why the card cannot serve a run
        self.outputs: dict[int, Channel[Output]] = {}
        self.inputs: dict[int, Channel[Input]] = {}
        self._unwritable_outputs: dict[int, str] = {}  # the others, each with the reason
        self._find_channels()
        try:
            self._check_output_ranges()
            self._check_leads()
            self.lines = LineDirections(self.device, self.inputs, self.outputs)
            with open_calibration(self.device, options.calibration_file) as self.calibration:
                self._build_write_instructions()
                self._build_read_instructions()
        except BaseException:
            self.close()
            raise
        self._check_calibration()

    def open(self) -> None:
        """Makes the outputs safe and configures the lines, or raises `RigError`.

        A killed program may have left any voltage, so the outputs go safe even if it raises.
        """
        try:
            # This comes first: a change of one line's direction may move others, such as the
            # enable line, and the amplifier would then get the old voltage.
            failures = self._write_safe_values()
            if failures:
                self.go_safe()  # tries again, or raises
            self.open_inputs()
        except RigError:
            with suppress(RigError):
                self.go_safe()
            raise
        self.go_safe()

    def open_inputs(self) -> None:
        """Raises the first of `refusals`, or configures the input lines. It writes no output."""
        if self.refusals:
            raise RigError(self.refusals[0])
        self.lines.configure_inputs()

    def make_dry_run(
        self, commands: Iterable[dry_run.Command] | None = None, *, write_outputs: bool = True
    ) -> dry_run.DryRun:
        """Times a few ticks, as `dry_run.run` describes. Raises `RigError` if one fails."""
        signals = tick.AllSignals()

        def run_tick(frame: Frame) -> list[float]:
            time.sleep(min(1 / self.pinout.setup.rate, _MAX_DRY_RUN_PERIOD))
            start_time = time.perf_counter()
            status = tick.read(self.state, signals, frame)
            if status:
                culprits = ", ".join(self._find_unreadable_inputs()) or self.device.board
                raise RigError(f"trying {culprits}: {library.explain(status)}")
            call_time = time.perf_counter() - start_time
            if write_outputs:
                tick.write(self.state, signals, frame)
            return [call_time]

        tick.read.load()  # so that compiling is not timed
        return dry_run.run(self.pinout, self.state.scaling, run_tick, commands)

    def go_safe(self) -> None:
        """Writes every safe value, the enable line's first, and makes the output lines outputs.

        Raises `RigError`, naming each output that is not confirmed safe, once all were tried.
        """
        for attempt in range(_SAFE_WRITE_ATTEMPTS):
            time.sleep(_SAFE_WRITE_PAUSE if attempt else 0)
            failures = self._write_safe_values()
            self.lines.configure_outputs(self._write_output, failures)
            if not failures:
                break

        unconfirmed = {}
        for index, channel in self.outputs.items():
            reason = self._explain_inexact_safe_level(channel)
            if reason:
                unconfirmed[index] = reason
        unconfirmed.update(failures)
        unconfirmed.update(self._unwritable_outputs)
        if unconfirmed:
            messages = [
                f"{self.pinout.outputs[index].name} may still be driven: {reason}"
                for index, reason in unconfirmed.items()
            ]
            raise RigError(". ".join(messages))

    def rescue(self) -> None:
        """Does as `go_safe` with a rig file that may be incomplete.

        An output whose offset is missing is not written, since 0 V may be full reverse drive.
        """
        for index, pin in enumerate(self.pinout.outputs):
            if pin.is_offset_missing and index in self.outputs:
                del self.outputs[index]
                self._unwritable_outputs[index] = completeness.explain_missing_offset(pin)
        self.go_safe()
        completeness.check_safe_levels_known(self.pinout.outputs)

    def close(self) -> None:
        self.state.device = 0  # a later tick then gets an error, and not a freed pointer
        self.device.close()

    # Checking the rig file against the card

    def _find_channels(self) -> None:
        for index, output_pin in enumerate(self.pinout.outputs):
            try:
                self.outputs[index] = channels.find_channel(self.device, output_pin)
            except RigError as error:
                self.refusals.append(str(error))
                self._unwritable_outputs[index] = f"it was not written. {error}"
        for index, input_pin in enumerate(self.pinout.inputs):
            try:
                self.inputs[index] = channels.find_channel(self.device, input_pin)
            except RigError as error:
                self.refusals.append(str(error))

    def _check_output_ranges(self) -> None:
        indices = [
            index for index, channel in self.outputs.items() if channel.pin.kind == Kind.ANALOG
        ]
        has_shared_range = self.device.driver in quirks.SHARED_OUTPUT_RANGE
        for index in indices:
            channel = self.outputs[index]
            first = self.outputs[indices[0]]
            if not range_contains(channel.voltage_range, channel.pin.range):
                self.refusals.append(
                    f"driver.{channel.pin.key}_range: reaches past jumper_range: "
                    f"keep it within {format_range(channel.voltage_range)}"
                )
            if has_shared_range and channel.range_index != first.range_index:
                self.refusals.append(
                    f"driver.{channel.pin.key}: {self.device.board} has one range for all outputs, "
                    f"but {channel.pin.name} would get {format_range(channel.voltage_range)} and "
                    f"{first.pin.name} {format_range(first.voltage_range)}: give them the same"
                )
                # A write on another range would rescale the first output's safe value.
                self.outputs[index] = replace(
                    channel, range_index=first.range_index, voltage_range=first.voltage_range
                )

    def _check_leads(self) -> None:
        try:
            channels.check_leads(self.device, self.inputs.values())
        except RigError as error:
            self.refusals.append(str(error))

    def _check_calibration(self) -> None:
        """Adds to `refusals`. A fault of the whole file goes first, as it may explain others."""
        calibration = self.calibration
        if calibration.uncalibrated:
            self.refusals.append(
                f"{calibration.path} does not calibrate {calibration.uncalibrated[0].pin.name} on "
                "this range: run `comedi_soft_calibrate` (M Series) or `comedi_calibrate`, "
                "or set driver.calibration_file"
            )
        if calibration.other_card:
            refusal = (
                f"{calibration.path} calibrates {calibration.other_card}, but this card is "
                f"{self.device.board} ({self.device.driver}): calibrate it, "
                "or set driver.calibration_file to its own"
            )
            self.refusals.insert(0, refusal)
        elif self.options.calibration_file and not calibration.is_usable:
            refusal = (
                f"driver.calibration_file: {self.options.calibration_file} "
                "is not a calibration file that Comedi can read"
            )
            self.refusals.insert(0, refusal)

    def _find_unreadable_inputs(self) -> list[str]:
        """Reads each input alone, since a list does not say which of its instructions failed."""
        unreadable = []
        for channel in self.inputs.values():
            try:
                self.device.execute(library.INSN_READ, channel.subdevice, channel.chanspec, 0)
            except RigError:
                unreadable.append(f"driver.{channel.pin.key} ({channel.pin.name})")
        return unreadable

    # Building the instruction list, in the order that `tick.State` describes

    def _build_write_instructions(self) -> None:
        for index, channel in self.outputs.items():
            converter = self.state.outputs[index]
            self._set_up_converter(converter, channel)
            position = len(self.pinout.outputs) - 1 - index
            self._set_instruction(position, library.INSN_WRITE, channel, converter.code)

    def _build_read_instructions(self) -> None:
        is_multiplexed = len(self.pinout.inputs_of(Kind.ANALOG)) > 1
        settling_ns = self.state.settling_ns
        for index, channel in self.inputs.items():
            converter = self.state.inputs[index]
            self._set_up_converter(converter, channel)
            if is_multiplexed and settling_ns.value and channel.pin.kind == Kind.ANALOG:
                # A read of no words only switches the multiplexer to this input.
                self._append_read(library.INSN_READ, channel, converter.code, word_count=0)
                self._append_read(library.INSN_WAIT, channel, settling_ns)
            self._append_read(library.INSN_READ, channel, converter.code)

    def _append_read(
        self, opcode: int, channel: AnyChannel, data: tick.DataWord, word_count: int = 1
    ) -> None:
        position = len(self.pinout.outputs) + self.state.read_instruction_count
        self._set_instruction(position, opcode, channel, data, word_count)
        self.state.read_instruction_count += 1

    def _set_instruction(
        self,
        position: int,
        opcode: int,
        channel: AnyChannel,
        data: tick.DataWord,
        word_count: int = 1,
    ) -> None:
        instruction = self.state.instructions[position]
        instruction.opcode = opcode
        instruction.word_count = word_count
        instruction.data_address = address_of(data)
        instruction.subdevice = channel.subdevice
        instruction.chanspec = channel.chanspec

    def _set_up_converter(self, converter: tick.Converter, channel: AnyChannel) -> None:
        converter.max_code = channel.max_code
        if channel.pin.kind == Kind.ANALOG:
            polynomial = self.calibration.calibrate(channel)
            term_count = polynomial.order + 1
            converter.origin = polynomial.origin
            converter.coefficients[:term_count] = polynomial.coefficients[:term_count]
        else:
            converter.coefficients[1] = 1.0  # a line's code is its level

    # Writing the safe values

    def _write_safe_values(self) -> dict[int, str]:
        """Writes each output by itself, and changes no direction. Returns why any write failed."""
        # This only computes the codes, and marks them for a `tick.read` that must not write them.
        tick.write(self.state, tick.AllSignals(), scaling.safe_frame(self.pinout))
        self.state.is_write_pending = 0
        failures = {}
        for index in self.outputs:
            reason = self._write_output(index)
            if reason:
                failures[index] = reason
        return failures

    def _write_output(self, index: int) -> str:
        """Writes one output's latest code. Returns why that failed, or an empty string."""
        status = tick.write_output(self.state, tick.OutputSelection(index=index))
        if status:
            return library.explain(status)
        return ""

    def _explain_inexact_safe_level(self, channel: Channel[Output]) -> str:
        """Returns why a successful write may not give the safe value, or an empty string."""
        pin = channel.pin
        if pin.kind == Kind.ANALOG:
            volts = pin.safe_level or 0.0
            low, high = pin.range
            if not low <= volts <= high:
                return (
                    f"{pin.safe_key} lies outside driver.{pin.key}_range, whose end was written: "
                    "widen the range"
                )
            if not range_contains(channel.voltage_range, (volts, volts)):
                card_range = format_range(channel.voltage_range)
                return f"{pin.safe_key} lies outside the card's range, {card_range}"
        if channel in self.calibration.uncalibrated:
            return (
                "it was written without the card's calibration, "
                "so it may be off by a few per cent of its range"
            )
        return ""
