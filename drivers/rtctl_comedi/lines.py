"""Sets the direction of the digital lines that can be either input or output.

Two habits of the hardware make this delicate. Many cards set the direction for a group of lines at
once, so making one line an output may drive an input against whatever is wired to it. And an 8255
chip clears the levels of all its outputs whenever a direction changes.
"""

from collections.abc import Callable, Mapping

from rtctl.contract import RigError
from rtctl_cards.pinout import Input, Output
from rtctl_comedi import library, quirks
from rtctl_comedi.channels import AnyChannel, Channel

_GROUP_SIZE = 8  # lines that share a direction, on most cards that have such groups


class LineDirections:
    """The directions of a rig's lines. Outputs are known by their index in the pinout."""

    def __init__(
        self,
        device: library.Device,
        inputs: Mapping[int, Channel[Input]],
        outputs: Mapping[int, Channel[Output]],
    ) -> None:
        self._device = device
        self._inputs = [line for line in inputs.values() if self._is_bidirectional(line)]
        self._outputs = {
            index: line for index, line in outputs.items() if self._is_bidirectional(line)
        }
        # The outputs that were seen to drive an input with them, each with its error message.
        self._forbidden_outputs: dict[int, str] = {}

    def configure_inputs(self) -> None:
        """Makes each input line an input, unless it is one already."""
        for line in self._inputs:
            if self._direction(line) != library.INPUT:
                self._set_direction(line, library.INPUT)

    def configure_outputs(
        self, write_level: Callable[[int], str], failures: dict[int, str]
    ) -> None:
        """Makes each output line an output, where that is safe. Its level must be written first.

        `failures` holds the reason for each output whose level could not be written, and this adds
        further failures to it. `write_level` writes one output again, and returns any such reason.
        """
        for index, line in self._outputs.items():
            if self._direction(line) == library.OUTPUT:
                continue
            objection = self._forbidden_outputs.get(index) or self._find_hazard(line, failures)
            if objection:
                failures.setdefault(index, objection)
                continue
            try:
                self._make_output(index, line)
            except RigError as error:
                failures[index] = str(error)
            for other_index in self._outputs:  # an 8255 has just cleared every level
                reason = write_level(other_index)
                if reason:
                    failures[other_index] = reason

    def driven_inputs(self) -> list[Channel[Input]]:
        """Returns the input lines that the card drives at present."""
        return [line for line in self._inputs if self._direction(line) == library.OUTPUT]

    def inputs_grouped_with_outputs(self) -> list[Channel[Input]]:
        """Returns the input lines that would be driven once the output lines are configured."""
        undriven_outputs = [
            line for line in self._outputs.values() if self._direction(line) != library.OUTPUT
        ]
        inputs = []
        for output in undriven_outputs:
            inputs += self._inputs_in_group(output)
        return inputs

    def _is_bidirectional(self, line: AnyChannel) -> bool:
        return self._device.call("get_subdevice_type", line.subdevice) == library.SUBD_DIO

    def _direction(self, line: AnyChannel) -> int | None:
        """Returns `library.INPUT` or `library.OUTPUT`, or None if the card does not say.

        The library declares a function for this query, but Debian's build does not export it.
        """
        try:
            _, direction = self._device.execute(
                library.INSN_CONFIG, line.subdevice, line.number, library.INSN_CONFIG_DIO_QUERY, 0
            )
        except RigError:
            return None
        return direction

    def _set_direction(self, line: AnyChannel, direction: int) -> None:
        self._device.call("dio_config", line.subdevice, line.number, direction)

    def _inputs_in_group(self, output: Channel[Output]) -> list[Channel[Input]]:
        """Returns the input lines that probably share their direction with an output line."""
        line_count = self._device.channel_count(output.subdevice)
        if quirks.has_direction_per_line(self._device.driver, line_count):
            return []
        group = output.number // _GROUP_SIZE
        return [
            line
            for line in self._inputs
            if line.subdevice == output.subdevice and line.number // _GROUP_SIZE == group
        ]

    def _find_hazard(self, line: Channel[Output], failures: Mapping[int, str]) -> str:
        """Returns why a line must not be made an output, or an empty string."""
        grouped_inputs = self._inputs_in_group(line)
        if grouped_inputs:
            return f"it was left undriven, as {explain_shared_direction(grouped_inputs[0])}"
        for index in failures:
            unwritten = self._outputs.get(index)
            # A line whose safe level is high, and could not be written, would be driven low.
            if unwritten and unwritten.subdevice == line.subdevice and unwritten.pin.safe_level:
                return (
                    f"it was left undriven, as {unwritten.pin.name} might become an output "
                    "with it, and go low"
                )
        return ""

    def _make_output(self, index: int, line: Channel[Output]) -> None:
        """Makes a line an output. If an input follows it, undoes that and raises `RigError`."""
        driven_before = self.driven_inputs()
        self._set_direction(line, library.OUTPUT)
        newly_driven = [other for other in self.driven_inputs() if other not in driven_before]
        if newly_driven:
            reason = f"it was left undriven, as {explain_shared_direction(newly_driven[0])}"
            self._forbidden_outputs[index] = reason
            self._set_direction(newly_driven[0], library.INPUT)
            raise RigError(reason)


def explain_shared_direction(line: Channel[Input]) -> str:
    """Returns the message for an input line that is in one group with an output line."""
    return (
        f"driver.{line.pin.key}: {line.pin.name} shares its direction with a line that is an "
        "output: move it to another group of eight lines"
    )
