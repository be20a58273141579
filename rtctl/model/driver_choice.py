"""A rig's driver: which one it is, and its options for each axis and each channel."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from rtctl.contract import AxisSetup, ChannelSetup, Driver, Options
from rtctl.contract.dynamics import SharedPlant

# The one driver key whose value under an axis adds to the value outside `axes`, and does not
# replace it: it lists events, and those of both lists happen.
ADDED_UP = "faults"


@cache
def installed_drivers() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="rtctl.drivers")}


@dataclass(frozen=True)
class DriverChoice:
    """A driver's class with its validated options. `Rig.driver` makes a driver of it."""

    name: str
    type: type[Driver[Any]]
    axes: tuple[AxisSetup, ...]
    inputs: tuple[ChannelSetup, ...]
    outputs: tuple[ChannelSetup, ...]
    shared_plant: SharedPlant | None  # as this driver simulates it
    true_keys: tuple[str, ...] = ()  # the keys in which that differs from the model
    common_faults: int = 0  # how many of each axis's faults, the last ones, stood outside `axes`

    def resolved(self) -> dict[str, object]:
        """Returns the `driver` section.

        A key stands under an axis only if it did in the file, so that an override outside `axes`
        still reaches the other axes.
        """
        keys: dict[str, object] = {"type": self.name}
        axes: dict[str, dict[str, object]] = {}
        for axis in self.axes:
            options = _dump(axis.options)
            if self.common_faults and ADDED_UP in axis.own_keys:
                keys[ADDED_UP] = options[ADDED_UP][-self.common_faults :]
                options[ADDED_UP] = options[ADDED_UP][: -self.common_faults]
            for key, value in options.items():
                if key in axis.own_keys:
                    axes.setdefault(axis.name, {})[key] = value
                else:
                    keys[key] = value
        if self.shared_plant is not None and self.true_keys:
            true_plant = self.shared_plant.resolved()
            keys["true_plant"] = {key: true_plant[key] for key in self.true_keys}
        if axes:
            keys["axes"] = axes
        for section, channels in (("inputs", self.inputs), ("outputs", self.outputs)):
            if channels:
                keys[section] = {channel.name: _dump(channel.options) for channel in channels}
        return keys


def _dump(options: Options) -> dict[str, Any]:
    return options.model_dump(by_alias=True, exclude_none=True)
