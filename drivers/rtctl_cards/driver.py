"""The part of a card's driver that needs no card."""

from collections.abc import Mapping
from typing import ClassVar, TypeVar

from rtctl.contract import Converters, Driver, Options, OutputPin, Setup
from rtctl.contract.frame import MOST_AXES
from rtctl_cards.completeness import check_complete
from rtctl_cards.options import AxisOptions, InputOptions, OutputOptions
from rtctl_cards.pinout import Kind, Pin, Pinout

Opts = TypeVar("Opts", bound=AxisOptions)


class CardDriver(Driver[Opts]):
    most_axes = MOST_AXES
    axis_keys: ClassVar[tuple[str, ...]] = tuple(AxisOptions.model_fields)
    input_options_type: ClassVar[type[Options] | None] = InputOptions
    output_options_type: ClassVar[type[Options] | None] = OutputOptions

    def __init__(self, options: Opts, setup: Setup, device: str) -> None:
        """`device` is that of a pin that names none."""
        super().__init__(options, setup)
        self.pinout = Pinout(self.axes, setup, device)

    def check_complete(self) -> None:
        check_complete(self.pinout)

    @property
    def output_pins(self) -> Mapping[str, OutputPin]:
        return {
            pin.owner.name: OutputPin(self.device_of(pin), pin.terminal)
            for pin in self.pinout.outputs
        }

    def device_of(self, pin: Pin) -> str:
        """One text for all spellings of the pin's device."""
        return self.resource or ""

    def converters(self, name: str) -> Converters:
        return self.pinout.converters(name)

    @property
    def noise(self) -> float:
        return self.converters(self.axes[0].name).noise

    def unplugged_position(self, axis: str) -> float | None:
        for pin in self.pinout.reading(Kind.ANALOG):
            if pin.owner.name == axis and pin.calibration:
                return pin.calibration.value_at(0.0)
        return None
