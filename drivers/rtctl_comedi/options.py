"""The keys of `driver: {type: comedi}`, beside those of every card."""

from typing import Annotated

from pydantic import Field

from rtctl.contract import Seconds
from rtctl.contract.options import spelled_like
from rtctl_cards.options import AxisOptions, OutputOptions, Range

_PATH = r"/[^\x00]*"


class ComediOutputOptions(OutputOptions):
    jumper_range: Range | None = None


class ComediOptions(AxisOptions):
    jumper_range: Range | None = None  # of the output, on a card where software cannot choose it
    device: Annotated[str, spelled_like(_PATH, "/dev/comedi0")] = "/dev/comedi0"
    calibration_file: Annotated[str, spelled_like(_PATH, "/etc/card.cal")] | None = (
        None  # of the card's converters
    )
    settling: Annotated[Seconds, Field(ge=0, lt=1e-4)] = (
        10e-6  # of the multiplexer, between several analogue inputs
    )
