"""Finds each pin of the rig file on the card: its subdevice, channel number, range and reference.

Comedi numbers the channels of each subdevice apart. In a rig file, `portN` is the Nth digital
subdevice, and the analogue channels are numbered through all subdevices of their type.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from rtctl.contract import RigError
from rtctl_cards.pinout import (
    Input,
    Kind,
    Output,
    check_no_shared_leads,
    format_range,
    range_contains,
)
from rtctl_comedi import library, quirks
from rtctl_comedi.library import Device
from rtctl_comedi.options import ComediOptions, ComediOutputOptions

PinT = TypeVar("PinT", bound=Input | Output)
PinT_co = TypeVar("PinT_co", bound=Input | Output, covariant=True)

# The positions of the fields in a chanspec, as the macro CR_PACK of comedi.h has them.
_RANGE_SHIFT = 16
_REFERENCE_SHIFT = 24


@dataclass(frozen=True)
class Channel(Generic[PinT_co]):
    """A pin as Comedi addresses it. The defaults are those of a digital line."""

    pin: PinT_co
    subdevice: int
    number: int  # within the subdevice
    range_index: int = 0
    reference: int = 0
    voltage_range: tuple[float, float] = (0.0, 1.0)  # the range that the converter really uses
    max_code: int = 1
    is_range_listed: bool = True  # whether the kernel knows `voltage_range`, as `range_index`

    @property
    def chanspec(self) -> int:
        """The word by which an instruction names the channel, its range and its reference."""
        return self.reference << _REFERENCE_SHIFT | self.range_index << _RANGE_SHIFT | self.number


AnyChannel = Channel[Input | Output]


def find_channel(device: Device, pin: PinT) -> Channel[PinT]:
    """Raises `RigError` if the card lacks the pin, its range or its terminal configuration."""
    if pin.kind == Kind.LINE:
        return _find_line(device, pin)
    return _find_analog_channel(device, pin)


def _missing_pin_error(device: Device, pin: Input | Output, remedy: str) -> RigError:
    return RigError(f"driver.{pin.key}: {device.board} has no {pin.direction} {pin.name}: {remedy}")


def _find_line(device: Device, pin: PinT) -> Channel[PinT]:
    if device.driver in quirks.UNUSABLE_LINES:
        raise RigError(
            f"driver.{pin.key}: rtctl cannot use the lines of {device.board}, since its kernel "
            "driver asserts the others when one changes direction: "
            "do without digital channels, or use another card"
        )
    ports = device.subdevices(library.SUBD_DI, library.SUBD_DO, library.SUBD_DIO)
    if isinstance(pin, Input):
        suitable = device.subdevices(library.SUBD_DI, library.SUBD_DIO)
    else:
        suitable = device.subdevices(library.SUBD_DO, library.SUBD_DIO)
    line_counts = {
        ports.index(subdevice): device.channel_count(subdevice) for subdevice in suitable
    }
    if not line_counts:
        raise _missing_pin_error(device, pin, "it has no such lines: use another card")
    if pin.number >= line_counts.get(pin.port, 0):
        choices = ", ".join(
            f"port{port}/line0 to line{count - 1}" for port, count in line_counts.items()
        )
        raise _missing_pin_error(device, pin, f"choose from {choices}")
    return Channel(pin, ports[pin.port], pin.number)


def _find_analog_channel(device: Device, pin: PinT) -> Channel[PinT]:
    subdevice, number = _locate_analog_pin(device, pin)
    range_indices = _voltage_range_indices(device, subdevice, number)
    listed_ranges = sorted(range_indices)
    if isinstance(pin, Output) and _has_range_jumper(device, pin):
        voltage_range = _select_jumper_range(device, pin, listed_ranges)
    else:
        voltage_range = pin.select_range(listed_ranges, device.board)
    reference = 0
    if isinstance(pin, Input):
        reference = _select_reference(device, pin, subdevice)
    return Channel(
        pin,
        subdevice,
        number,
        range_index=range_indices.get(voltage_range, 0),
        reference=reference,
        voltage_range=voltage_range,
        max_code=device.call("get_maxdata", subdevice, number),
        is_range_listed=voltage_range in range_indices,
    )


def _locate_analog_pin(device: Device, pin: Input | Output) -> tuple[int, int]:
    """Returns the pin's subdevice, and its number within that."""
    subdevice_type = library.SUBD_AI if isinstance(pin, Input) else library.SUBD_AO
    locations = []
    for subdevice in device.subdevices(subdevice_type):
        for number in range(device.channel_count(subdevice)):
            locations.append((subdevice, number))
    if not locations:
        raise _missing_pin_error(device, pin, "use another card")
    if pin.number >= len(locations):
        stem = pin.name.rstrip("0123456789")
        raise _missing_pin_error(device, pin, f"choose from {stem}0 to {stem}{len(locations) - 1}")
    return locations[pin.number]


def _voltage_range_indices(
    device: Device, subdevice: int, number: int
) -> dict[tuple[float, float], int]:
    """Returns the index of each range that is in volts. Of equal ranges, the first counts."""
    indices: dict[tuple[float, float], int] = {}
    for index, card_range in enumerate(device.ranges(subdevice, number)):
        if card_range.unit == library.UNIT_VOLT:
            indices.setdefault((card_range.low, card_range.high), index)
    return indices


def _stated_jumper_range(pin: Output) -> tuple[float, float] | None:
    assert isinstance(pin.options, ComediOptions | ComediOutputOptions)
    return pin.options.jumper_range


def _has_range_jumper(device: Device, pin: Output) -> bool:
    return _stated_jumper_range(pin) is not None or device.driver in quirks.OUTPUT_RANGE_BY_JUMPER


def _select_jumper_range(
    device: Device, pin: Output, listed_ranges: list[tuple[float, float]]
) -> tuple[float, float]:
    """Returns the card's range that equals the key `jumper_range`, or raises `RigError`.

    A write cannot select the range on such a card, so the codes must suit the jumper. With the
    jumper on 0 to 10 V, the code for 0 V of the range ±10 V would put out 5 V.
    """
    positions = quirks.UNLISTED_JUMPER_RANGES.get(device.driver, listed_ranges)
    stated_range = _stated_jumper_range(pin)
    if stated_range is None:
        fault = "is missing, and software can neither set nor read the range"
    else:
        for position in positions:
            if range_contains(position, stated_range) and range_contains(stated_range, position):
                return position
        fault = "is no range of this card"
    choices = ", ".join(map(format_range, positions))
    raise RigError(
        f"driver.{pin.prefix}jumper_range: {fault} ({device.board}): "
        f"look at the jumpers and the wiring of {pin.name}, and give one of {choices}"
    )


def _select_reference(device: Device, pin: Input, subdevice: int) -> int:
    """Returns the code of the pin's `terminal`. Comedi would ignore one that the card lacks."""
    flags = device.flags(subdevice)
    terminals = [name for name, reference in library.REFERENCES.items() if flags & reference.flag]
    if not terminals:
        terminals = ["rse"]
    terminal = pin.options.terminal
    if terminal not in terminals:
        raise RigError(
            f"driver.{pin.prefix}terminal: {device.board} cannot be {terminal}: "
            f"choose from {', '.join(terminals)}"
        )
    return library.REFERENCES[terminal].code


def check_leads(device: Device, inputs: Iterable[Channel[Input]]) -> None:
    """Raises `RigError` for a differential input that has no negative lead of its own."""
    leads_by_pin = []
    for channel in inputs:
        if channel.pin.kind == Kind.ANALOG:
            subdevice_offset = channel.pin.number - channel.number
            leads = [subdevice_offset + lead for lead in _leads_of(device, channel)]
            leads_by_pin.append((channel.pin, leads))
    check_no_shared_leads(leads_by_pin)


def _leads_of(device: Device, channel: Channel[Input]) -> tuple[int, ...]:
    """Returns the single-ended inputs of the channel's subdevice whose pins the channel takes."""
    pin = channel.pin
    flags = device.flags(channel.subdevice)
    single_ended = [name for name in ("rse", "nrse") if flags & library.REFERENCES[name].flag]
    if pin.options.terminal != "differential" or not single_ended:
        return (channel.number,)
    input_count = device.channel_count(channel.subdevice)
    leads = quirks.differential_leads(device.driver, channel.number, input_count)
    if not leads:
        raise RigError(
            f"driver.{pin.prefix}terminal: {pin.name} of {device.board} cannot be differential, "
            "as its pin is another input's negative lead: "
            f"choose from {', '.join(single_ended)}, or use another input"
        )
    return leads
