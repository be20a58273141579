"""The calibration of the card's own converters: the polynomials between their codes and volts.

Comedi's calibration programs write it to a file. On a soft-calibrated card, such as NI's M Series,
the file holds the polynomials. On any other card it holds the settings of trimmers, and once those
are applied the nominal range gives the polynomial.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtctl_comedi import library
from rtctl_comedi.channels import AnyChannel
from rtctl_comedi.library import Device, Polynomial


class CardCalibration:
    """A calibration file, which may be missing. `open_calibration` makes one."""

    def __init__(self, device: Device, path: Path, parsed_file: int | None) -> None:
        self.path = path
        self.uncalibrated: list[AnyChannel] = []  # those that need the file, and are not in it
        self.other_card = ""  # the card that the file was made for, if that is not this one
        self._device = device
        self._parsed_file = parsed_file  # the address of a comedi_calibration_t
        if parsed_file:
            # The library would apply another card's soft calibration without complaint.
            header = library.CalibrationHeader.from_address(parsed_file)
            driver = (header.driver or b"").decode(errors="replace")
            board = (header.board or b"").decode(errors="replace")
            if driver != device.driver or board != device.board:
                self.other_card = f"{board} ({driver})"

    @property
    def is_usable(self) -> bool:
        """Whether the file could be read, and is for this card."""
        return bool(self._parsed_file) and not self.other_card

    def calibrate(self, channel: AnyChannel) -> Polynomial:
        """Returns a channel's polynomial, and sets its trimmers if the card has any.

        The polynomial gives volts from a code for an input, and a code from volts for an output.
        A channel that the file does not cover gets its nominal range, and joins `uncalibrated`.
        """
        if not channel.is_range_listed:  # an output, on a jumper position that the kernel lacks
            low, high = channel.voltage_range
            codes_per_volt = channel.max_code / (high - low)
            return Polynomial(coefficients=(0.0, codes_per_volt), origin=low, order=1)

        location = (channel.subdevice, channel.number, channel.range_index)
        direction = library.FROM_PHYSICAL
        if channel.pin.direction == "input":
            direction = library.TO_PHYSICAL
        polynomial = Polynomial()

        if self._device.flags(channel.subdevice) & library.SDF_SOFT_CALIBRATED:
            if self.is_usable:
                get_converter = library.functions()["get_softcal_converter"]
                if get_converter(*location, direction, self._parsed_file, polynomial) == 0:
                    return polynomial
            self.uncalibrated.append(channel)
        elif self.is_usable:
            set_trimmers = library.functions()["apply_parsed_calibration"]
            status = set_trimmers(
                self._device.handle, *location, channel.reference, self._parsed_file
            )
            if status != 0:
                self.uncalibrated.append(channel)
        self._device.call("get_hardcal_converter", *location, direction, polynomial)
        return polynomial


@contextmanager
def open_calibration(device: Device, file_name: str | None) -> Iterator[CardCalibration]:
    """Parses the named file, or the card's default one. `calibrate` works only inside the block."""
    path = Path(file_name) if file_name else device.default_calibration_file()
    parsed_file = None
    if path.is_file():
        parsed_file = library.functions()["parse_calibration_file"](os.fsencode(path))
    try:
        yield CardCalibration(device, path, parsed_file)
    finally:
        if parsed_file:
            library.functions()["cleanup_calibration"](parsed_file)
