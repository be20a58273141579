"""The keys of `driver: {type: nidaq}`, beside those of every card."""

from typing import Annotated, Literal

from pydantic import Field

from rtctl.contract import Options, Seconds
from rtctl.contract.options import ANY_CASE, spelled_like
from rtctl_cards.options import DEVICE, LINE, AxisOptions, InputOptions, pin_name

_Line = pin_name(LINE, "port0/line0")


_Timing = Annotated[Literal["hardware", "on_demand"], ANY_CASE]
# The shortest pulse that is sure to pass. An emergency stop is read that much later, hence the bound.
_Filter = Annotated[Seconds, Field(gt=0, le=0.01)]


class Watchdog(Options):
    line: _Line | None = None  # type: ignore[valid-type]  # for a rig that has no `enable`
    timeout: Annotated[Seconds, Field(ge=1e-3, le=30)] = 0.05
    armed: bool = True


class NidaqInputOptions(InputOptions):
    filter: _Filter | None = None


class NidaqOptions(AxisOptions):
    device: Annotated[str, spelled_like(DEVICE, "Dev1")] = "Dev1"
    timing: _Timing = "hardware"
    counter_timing: _Timing | None = None  # else as `timing`
    wait: Annotated[Literal["poll", "interrupt"], ANY_CASE] = "poll"  # for the card's clock
    settling: Annotated[Seconds, Field(ge=0, le=0.01)] | None = (
        None  # of the multiplexer; else NI's own choice
    )
    filter: _Filter | None = None  # of an axis's encoder
    watchdog: Watchdog | None = None

    @property
    def clocked(self) -> bool:
        return self.timing == "hardware"

    @property
    def counters_clocked(self) -> bool:
        return self.clocked and self.counter_timing != "on_demand"

    @property
    def stated_watchdog(self) -> Watchdog | None:
        """The one that the file asks for."""
        return self.watchdog if self.watchdog and self.watchdog.armed else None
