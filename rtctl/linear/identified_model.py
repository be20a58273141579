"""A plant model that was fitted to data, with how well the data fix it."""

from dataclasses import dataclass, field

from rtctl.linear.plant_model import Mode, PlantModel


@dataclass(frozen=True)
class IdentifiedModel(PlantModel):
    """This is the `model` of what `rtctl.identify` returns.

    `uncertainty` and `assumed` use the names of the attributes, with `mu` for the coil's lag.
    """

    # One standard deviation of each value that was fitted.
    uncertainty: dict[str, float] = field(default_factory=dict)
    mode_uncertainty: tuple[Mode, ...] = ()
    assumed: tuple[str, ...] = ()  # the values that the data did not give
