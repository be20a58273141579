"""The keys that `driver: {type: comedi}` has beside those of every card."""

from typing import Annotated

from pydantic import Field

from rtctl.contract import Seconds, must_match
from rtctl_cards.options import AxisOptions, OutputOptions, VoltageRange

_ABSOLUTE_PATH = r"/[^\x00]*"


class ComediOutputOptions(OutputOptions):
    jumper_range: VoltageRange | None = None


class ComediOptions(AxisOptions):
    # The output's range, on a card where a jumper sets it and software cannot read it.
    jumper_range: VoltageRange | None = None
    device: Annotated[str, must_match(_ABSOLUTE_PATH, "/dev/comedi0")] = "/dev/comedi0"
    # The calibration of the card's own converters. By default, Comedi's file for this card.
    calibration_file: Annotated[str, must_match(_ABSOLUTE_PATH, "/etc/card.cal")] | None = None
    # The time that the multiplexer gets to settle on each of several analogue inputs.
    settling: Annotated[Seconds, Field(ge=0, lt=1e-4)] = 10e-6
