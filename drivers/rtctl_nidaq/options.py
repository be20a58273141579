"""The keys that `driver: {type: nidaq}` has beside those of every card."""

from typing import Annotated, Literal

from pydantic import Field

from rtctl.contract import ANY_CASE, Options, Seconds, must_match
from rtctl_cards.options import DEVICE_PATTERN, AxisOptions, InputOptions, LineName
from rtctl_cards.pinout import Input

_Timing = Annotated[Literal["hardware", "on_demand"], ANY_CASE]
# A digital filter is given by the shortest pulse that is sure to pass it. An emergency stop is
# read that much later, hence the upper bound.
_FilterWidth = Annotated[Seconds, Field(gt=0, le=0.01)]


class WatchdogOptions(Options):
    line: LineName | None = None  # the amplifier's enable line, for a rig that has no `enable`
    timeout: Annotated[Seconds, Field(ge=1e-3, le=30)] = 0.05
    armed: bool = True


class NidaqInputOptions(InputOptions):
    filter: _FilterWidth | None = None


class NidaqOptions(AxisOptions):
    device: Annotated[str, must_match(DEVICE_PATTERN, "Dev1")] = "Dev1"
    timing: _Timing = "hardware"
    counter_timing: _Timing | None = None  # by default, the same as `timing`
    wait: Annotated[Literal["poll", "interrupt"], ANY_CASE] = "poll"  # for the card's clock
    # The multiplexer's settling time. By default, NI's driver chooses it.
    settling: Annotated[Seconds, Field(ge=0, le=0.01)] | None = None
    filter: _FilterWidth | None = None  # of an axis's encoder
    watchdog: WatchdogOptions | None = None

    @property
    def is_clocked(self) -> bool:
        """Whether the analogue tasks run on the card's sample clock."""
        return self.timing == "hardware"

    @property
    def counters_are_clocked(self) -> bool:
        return self.is_clocked and self.counter_timing != "on_demand"

    @property
    def requested_watchdog(self) -> WatchdogOptions | None:
        """The watchdog's keys, if the rig file has them and does not disarm it."""
        if self.watchdog and self.watchdog.armed:
            return self.watchdog
        return None


def filter_width(pin: Input) -> float | None:
    """Returns the key `filter` of a pin's axis or channel, in seconds."""
    assert isinstance(pin.options, NidaqOptions | NidaqInputOptions)
    return pin.options.filter
