"""A rig's driver: which one it is, and its options for each axis and each channel."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from rtctl.contract import AxisSetup, ChannelSetup, Driver, Options
from rtctl.contract.dynamics import SharedPlant

_SECTIONS = ("axes", "inputs", "outputs")
# An axis's own value of any other key replaces the one outside `axes`. This lists events, and both lists happen.
ADDED_UP = "faults"


@cache
def installed_drivers() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="rtctl.drivers")}


@dataclass(frozen=True)
class DriverChoice:
    name: str
    type: type[Driver[Any]]
    axes: tuple[AxisSetup, ...]
    inputs: tuple[ChannelSetup, ...]
    outputs: tuple[ChannelSetup, ...]
    shared_plant: SharedPlant | None  # as this driver simulates it
    true_keys: tuple[str, ...] = ()  # in which that differs from the model
    common_faults: int = 0  # how many of each axis's faults, the last ones, stood outside `axes`

    def resolved(self) -> dict[str, Any]:
        """A key stays under an axis only if it stood there, so that an override still reaches the others."""
        keys: dict[str, Any] = {"type": self.name}
        sections: dict[str, dict[str, Any]] = {section: {} for section in _SECTIONS}
        for axis in self.axes:
            dumped = _dumped(axis.options)
            if self.common_faults and ADDED_UP in axis.own_keys:
                keys[ADDED_UP] = dumped[ADDED_UP][-self.common_faults :]
                dumped[ADDED_UP] = dumped[ADDED_UP][: -self.common_faults]
            for key, value in dumped.items():
                (sections["axes"].setdefault(axis.name, {}) if key in axis.own_keys else keys)[
                    key
                ] = value
        for section, channels in (("inputs", self.inputs), ("outputs", self.outputs)):
            sections[section] = {channel.name: _dumped(channel.options) for channel in channels}
        if self.shared_plant is not None and self.true_keys:
            keys["true_plant"] = {key: self.shared_plant.resolved()[key] for key in self.true_keys}
        return keys | {section: parts for section, parts in sections.items() if parts}


def _dumped(options: Options) -> dict[str, Any]:
    return options.model_dump(by_alias=True, exclude_none=True)
