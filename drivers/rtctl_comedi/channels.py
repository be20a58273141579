"""Finds each pin's subdevice, range and reference, and the polynomial between its codes and its volts."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rtctl.contract import RigError
from rtctl_cards.pinout import Kind, Pin, refuse_shared_leads, spans
from rtctl_comedi import library, quirks
from rtctl_comedi.library import Device, Polynomial


class Channel(NamedTuple):
    pin: Pin
    subdevice: int
    number: int
    range: int = 0
    reference: int = 0
    span: tuple[float, float] = (0.0, 1.0)  # V
    most: int = 1  # the highest code
    listed: bool = True  # whether the kernel knows `span` as the range of that index

    @property
    def packed(self) -> int:
        return self.reference << 24 | self.range << 16 | self.number


def find(device: Device, pin: Pin) -> Channel:
    """`portN` is the Nth digital subdevice, and the analogue channels of several subdevices count on."""
    reads, lacks = (
        pin.side == "input",
        f"driver.{pin.key}: {device.board} has no {pin.side} {pin.name}",
    )
    if pin.kind == Kind.LINE:
        if device.driver in quirks.UNUSABLE_LINES:
            raise RigError(
                f"driver.{pin.key}: rtctl cannot use the lines of {device.board}, since its kernel driver asserts the "
                "others when one changes direction: do without digital channels, or use another card"
            )
        ports = device.subdevices(library.DIGITAL_IN, library.DIGITAL_OUT, library.DIGITAL)
        suited = device.subdevices(
            library.DIGITAL_IN if reads else library.DIGITAL_OUT, library.DIGITAL
        )
        counts = {ports.index(each): device("get_n_channels", each) for each in suited}
        if (port := pin.numbers[0]) not in counts or pin.numbers[1] >= counts[port]:
            offered = ", ".join(
                f"port{each}/line0 to line{count - 1}" for each, count in counts.items()
            )
            raise RigError(
                f"{lacks}: {f'choose from {offered}' if offered else 'it has no such lines: use another card'}"
            )
        return Channel(pin, ports[port], pin.numbers[1])
    subdevices = device.subdevices(library.ANALOG_IN if reads else library.ANALOG_OUT)
    places = [
        (each, number) for each in subdevices for number in range(device("get_n_channels", each))
    ]
    if pin.numbers[0] >= len(places):
        mend = (
            f"choose from {pin.name[:2]}0 to {pin.name[:2]}{len(places) - 1}"
            if places
            else "use another card"
        )
        raise RigError(f"{lacks}: {mend}")
    place = places[pin.numbers[0]]
    ranges = [
        device("get_range", *place, index).contents
        for index in range(device("get_n_ranges", *place))
    ]
    indices = {
        (each.low, each.high): index
        for index, each in reversed([*enumerate(ranges)])
        if each.unit == 0
    }
    if not reads and (pin.options.jumper_range or device.driver in quirks.RANGE_BY_JUMPER):
        span = _jumper_range(device, pin, sorted(indices))
    else:
        span = pin.narrowest(sorted(indices), device.board)
    reference = _reference(device, pin, place[0]) if reads else 0
    most = device("get_maxdata", *place)
    return Channel(pin, *place, indices.get(span, 0), reference, span, most, listed=span in indices)


def _jumper_range(
    device: Device, pin: Pin, listed: list[tuple[float, float]]
) -> tuple[float, float]:
    """Naming a range in a write does not select it on such a card, so the codes must suit the jumper's."""
    positions = quirks.UNLISTED_JUMPER_RANGES.get(device.driver, listed)
    stated = pin.options.jumper_range
    for position in positions:
        if stated and spans(position, stated) and spans(stated, position):
            return position
    fault = (
        "is no range of this card"
        if stated
        else "is missing, and software can neither set nor read the range"
    )
    raise RigError(
        f"driver.{pin.prefix}jumper_range: {fault} ({device.board}): look at the jumpers and the wiring of "
        f"{pin.name}, and give one of {', '.join(map(shown_range, positions))}"
    )


def shown_range(span: tuple[float, float]) -> str:
    return f"[{span[0]:g} V, {span[1]:g} V]"


def check_leads(device: Device, inputs: Iterable[Channel]) -> None:
    """Refuses a differential input that has no negative lead of its own."""
    leads = []
    for channel in inputs:
        if channel.pin.kind == Kind.ANALOG:
            first_of_subdevice = channel.pin.numbers[0] - channel.number
            leads.append(
                (channel.pin, [first_of_subdevice + lead for lead in _leads(device, channel)])
            )
    refuse_shared_leads(leads)


def _leads(device: Device, channel: Channel) -> tuple[int, ...]:
    pin = channel.pin
    flags = device("get_subdevice_flags", channel.subdevice)
    single_ended = [word for word in ("rse", "nrse") if flags & library.REFERENCES[word][1]]
    if pin.options.terminal != "differential" or not single_ended:
        return (channel.number,)
    leads = quirks.differential_leads(
        device.driver, channel.number, device("get_n_channels", channel.subdevice)
    )
    if not leads:
        raise RigError(
            f"driver.{pin.prefix}terminal: {pin.name} of {device.board} cannot be differential, as its pin is "
            f"another input's negative lead: choose from {', '.join(single_ended)}, or use another input"
        )
    return leads


def _reference(device: Device, pin: Pin, subdevice: int) -> int:
    flags = device("get_subdevice_flags", subdevice)
    offered = {
        word: number for word, (number, flag) in library.REFERENCES.items() if flags & flag
    } or {"rse": 0}
    if (wanted := pin.options.terminal) not in offered:
        raise RigError(
            f"driver.{pin.prefix}terminal: {device.board} cannot be {wanted}: choose from {', '.join(offered)}"
        )
    return offered[wanted]


class Calibration:
    """That of the card's own converters."""

    def __init__(self, device: Device, path: Path, parsed: int | None) -> None:
        self._device, self.path, self._parsed = device, path, parsed
        self.lacking: list[Channel] = []  # those that need one, and got the nominal range
        self.other_card = (
            ""  # that the file was made for. The library does not check this of a soft calibration
        )
        if parsed:
            names = library.CalibrationNames.from_address(parsed)
            driver, board = (
                (name or b"").decode(errors="replace") for name in (names.driver, names.board)
            )
            if (driver, board) != (device.driver, device.board):
                self.other_card = f"{board} ({driver})"

    @property
    def found(self) -> bool:
        return bool(self._parsed) and not self.other_card

    def polynomial(self, channel: Channel) -> Polynomial:
        """From code to volts for an input, and the other way for an output."""
        device, found = self._device, Polynomial()
        if not channel.listed:
            low, high = channel.span
            return Polynomial(coefficients=(0.0, channel.most / (high - low)), origin=low, order=1)
        place = channel.subdevice, channel.number, channel.range
        direction = library.TO_VOLTS if channel.pin.side == "input" else library.FROM_VOLTS
        if device("get_subdevice_flags", channel.subdevice) & library.SOFT_CALIBRATED:
            if (
                self.found
                and library.functions()["get_softcal_converter"](
                    *place, direction, self._parsed, found
                )
                == 0
            ):
                return found
            self.lacking.append(channel)
        elif self.found and library.functions()["apply_parsed_calibration"](
            device.handle, *place, channel.reference, self._parsed
        ):
            self.lacking.append(channel)
        device("get_hardcal_converter", *place, direction, found)
        return found


@contextmanager
def calibration_of(device: Device, named: str | None) -> Iterator[Calibration]:
    path = Path(named) if named else device.calibration_file()
    parsed = (
        library.functions()["parse_calibration_file"](os.fsencode(path)) if path.is_file() else None
    )
    try:
        yield Calibration(device, path, parsed)
    finally:
        if parsed:
            library.functions()["cleanup_calibration"](parsed)
