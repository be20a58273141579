"""The direction of digital lines. Many cards turn them in groups, and an 8255 clears every level when one turns."""

from collections.abc import Callable, Mapping

from rtctl.contract import RigError
from rtctl_comedi import library, quirks
from rtctl_comedi.channels import Channel

_GROUP = 8  # lines, on most cards that have groups


class Lines:
    """Those that can be either input or output. Outputs are by their number in the pinout."""

    def __init__(
        self, device: library.Device, inputs: Mapping[int, Channel], outputs: Mapping[int, Channel]
    ) -> None:
        def turns(line: Channel) -> bool:
            return bool(device("get_subdevice_type", line.subdevice) == library.DIGITAL)

        self._device, self._inputs = device, [line for line in inputs.values() if turns(line)]
        self._outputs = {number: line for number, line in outputs.items() if turns(line)}
        self._barred: dict[int, str] = {}  # outputs that take an input with them

    def _direction(self, line: Channel) -> int | None:
        """None if the card does not say. The library declares a function for this, but Debian's does not export it."""
        try:
            return self._device.ask(
                library.CONFIGURE, line.subdevice, line.number, library.WHICH_WAY, 0
            )[1]
        except RigError:
            return None

    def _turn(self, line: Channel, direction: int) -> None:
        self._device("dio_config", line.subdevice, line.number, direction)

    def turn_inputs(self) -> None:
        for line in self._inputs:
            if self._direction(line) != library.AS_INPUT:
                self._turn(line, library.AS_INPUT)

    def driven_inputs(self) -> list[Channel]:
        return [line for line in self._inputs if self._direction(line) == library.AS_OUTPUT]

    def inputs_beside_outputs(self) -> list[Channel]:
        """Those that would be driven, against whatever is wired to them, when an output is turned."""
        undriven = [
            line for line in self._outputs.values() if self._direction(line) != library.AS_OUTPUT
        ]
        return [line for output in undriven for line in self._inputs_in_group(output)]

    def _inputs_in_group(self, output: Channel) -> list[Channel]:
        if quirks.lines_turn_alone(
            self._device.driver, self._device("get_n_channels", output.subdevice)
        ):
            return []
        group = output.subdevice, output.number // _GROUP
        return [line for line in self._inputs if (line.subdevice, line.number // _GROUP) == group]

    def drive_outputs(self, write: Callable[[int], str], failed: dict[int, str]) -> None:
        """After their levels were written, but for those that `failed`. It adds what goes wrong to that."""
        for number, line in self._outputs.items():
            if self._direction(line) == library.AS_OUTPUT:
                continue
            if why := self._barred.get(number) or self._risk(line, failed):
                failed.setdefault(number, why)
                continue
            try:
                self._drive(number, line)
            except RigError as error:
                failed[number] = str(error)
            failed |= {each: why for each in self._outputs if (why := write(each))}

    def _risk(self, line: Channel, failed: Mapping[int, str]) -> str:
        if neighbours := self._inputs_in_group(line):
            return f"it was left undriven, as {shared_group(neighbours[0])}"
        for other in (self._outputs[number] for number in failed if number in self._outputs):
            if other.subdevice == line.subdevice and other.pin.safe_on_pin:  # type: ignore[attr-defined]
                return f"it was left undriven, as {other.pin.name} might turn with it, and go low"
        return ""

    def _drive(self, number: int, line: Channel) -> None:
        before = self.driven_inputs()
        self._turn(line, library.AS_OUTPUT)
        for taken in (each for each in self.driven_inputs() if each not in before):
            self._barred[number] = f"it was left undriven, as {shared_group(taken)}"
            self._turn(
                taken, library.AS_INPUT
            )  # or the card would drive against what is wired there
            raise RigError(self._barred[number])


def shared_group(line: Channel) -> str:
    mend = "move it to another group of eight lines"
    return f"driver.{line.pin.key}: {line.pin.name} turns with a line that is an output: {mend}"
