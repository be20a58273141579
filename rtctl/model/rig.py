"""What an experiment runs on: axes, further channels, and a driver. A rig's only axis may have no name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field

from rtctl.contract import ChannelSetup, Driver, Options, Plant, Setup
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.options import ANY_CASE, ENDLESS
from rtctl.log.layout import choose_axis
from rtctl.model.axis import Axis, plant_names
from rtctl.model.driver_choice import DriverChoice
from rtctl.model.keys import under
from rtctl.model.limits import LimitOptions, TransferOptions
from rtctl.model.user_code import UserFile
from rtctl.units.quantities import Duration


def resolved_channel(channel: ChannelSetup, section: str) -> dict[str, Any]:
    keys: dict[str, Any] = {"digital": True} if channel.digital else {"unit": channel.unit}
    if not channel.digital and channel.range != ENDLESS:
        keys["range"] = channel.range
    if section == "outputs":
        return keys | {"safe": channel.safe}
    return keys | ({"simulated_as": channel.simulated_as} if channel.simulated_as else {})


class RealtimeOptions(Options):
    wait: Annotated[Literal["auto", "spin", "hybrid", "sleep"], ANY_CASE] = "auto"
    priority: Annotated[int, Field(ge=0, le=98)] = 80
    core: Annotated[int, Field(ge=0)] | None = None
    unresponsive: Annotated[Duration, Field(ge=0.15)] = 0.25


@dataclass(frozen=True)
class Rig:
    """`plant`, `limits` and `transfer` are those of its only axis."""

    name: str
    axes: Mapping[str, Axis]
    driver_choice: DriverChoice
    realtime: RealtimeOptions
    shared_plant: SharedPlant | None = None
    emergency_stop: str | None = None
    enable: str | None = None
    warnings: tuple[str, ...] = ()

    def axis(self, name: str | None = None) -> Axis:
        """The axis of that name, or else the only one."""
        return list(self.axes.values())[choose_axis(list(self.axes), name)]

    @property
    def plant(self) -> Plant:
        return self.axis().plant

    @property
    def limits(self) -> LimitOptions:
        return self.axis().limits

    @property
    def transfer(self) -> TransferOptions | None:
        return self.axis().transfer

    @property
    def inputs(self) -> tuple[ChannelSetup, ...]:
        return self.driver_choice.inputs

    @property
    def outputs(self) -> tuple[ChannelSetup, ...]:
        return self.driver_choice.outputs

    @property
    def driver_name(self) -> str:
        return self.driver_choice.name

    @property
    def driver_type(self) -> type[Driver[Any]]:
        return self.driver_choice.type

    @property
    def driver_options(self) -> Any:
        """Those of its first axis."""
        return self.driver_choice.axes[0].options

    @property
    def has_true_plant(self) -> bool:
        """Whether it is one of the simulated rigs. That a card is simulated shows only once it is open."""
        return hasattr(self.driver_options, "true_plant")

    @property
    def modelled(self) -> bool:
        """Whether it can be simulated, and so rehearsed."""
        return self.shared_plant is not None or all(
            axis.plant.has_model for axis in self.axes.values()
        )

    @property
    def axes_with_own_plant(self) -> list[str]:
        """The names of those that their own model simulates, and not the shared plant."""
        shared = self.shared_plant
        return [
            name
            for name in self.axes
            if shared is None or plant_names(name)[1] not in shared.outputs
        ]

    @property
    def longest_gap(self) -> float:
        """The tightest of the axes' limits, since they share one loop."""
        return min(axis.limits.longest_gap for axis in self.axes.values())

    @property
    def missed_share(self) -> float:
        return min(axis.limits.missed_share for axis in self.axes.values())

    def with_axis(self, axis: Axis, rate: float) -> "Rig":
        """With that in place of the axis of its name, and its limits worked out anew. Raises `FieldError`."""
        setups = [
            axis.setup(setup.options, setup.own_keys) if setup.name == axis.name else setup
            for setup in self.driver_choice.axes
        ]
        choice = replace(self.driver_choice, axes=tuple(setups))
        rig = replace(self, axes={**self.axes, axis.name: axis}, driver_choice=choice)
        with under("driver"):
            driver = rig.driver(rate)
            driver.check_complete()
        with under(*axis.key):
            axis = axis.completed(rate, driver.converters(axis.name))
            axis.cautions(stepped=driver.stepped)
        return replace(rig, axes={**self.axes, axis.name: axis})

    def approach_ticks(self, rate: float) -> int:
        """The axes share their phases, so all wait for the slowest."""
        return max(axis.approach_ticks(rate) for axis in self.axes.values())

    def setup(self, rate: float) -> Setup:
        choice = self.driver_choice
        first = choice.axes[0]
        return Setup(
            rate,
            first.plant,
            first.output_limits,
            first.safe_output,
            self.approach_ticks(rate) / rate,
            choice.axes,
            choice.inputs,
            choice.outputs,
            self.emergency_stop,
            self.enable,
            choice.shared_plant,
        )

    def driver(self, rate: float) -> Driver[Any]:
        """A new driver, not yet open."""
        return self.driver_type(self.driver_options, self.setup(rate))

    @property
    def sources(self) -> dict[str, UserFile]:
        return (
            {"plant": UserFile(*self.shared_plant.source)}
            if self.shared_plant and self.shared_plant.source
            else {}
        )

    @property
    def readings(self) -> dict[str, tuple[float, float] | None]:
        """Each axis's range of readings that are possible."""
        return {name: axis.limits.reading for name, axis in self.axes.items()}

    def resolved(self) -> dict[str, Any]:
        """The rig as a file would give it, with every default written out that can be."""
        axes = {name: axis.resolved() for name, axis in self.axes.items()}
        keys = {"driver": self.driver_choice.resolved()} | axes.get("", {"axes": axes})
        if self.shared_plant is not None:
            keys["plant"] = self.shared_plant.resolved()
        for section, channels in (("inputs", self.inputs), ("outputs", self.outputs)):
            keys[section] = {
                channel.name: resolved_channel(channel, section) for channel in channels
            }
        keys |= {"emergency_stop": self.emergency_stop, "enable": self.enable}
        keys["realtime"] = self.realtime.model_dump(exclude_none=True)
        return {key: value for key, value in keys.items() if value}
