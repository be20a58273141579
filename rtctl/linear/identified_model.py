"""A plant model that was fitted to data, with its uncertainty."""

from dataclasses import dataclass, field

from rtctl.linear.plant_model import Mode, PlantModel


@dataclass(frozen=True)
class IdentifiedModel(PlantModel):
    """The `model` of what `rtctl.identify` returns.

    `uncertainty` and `assumed` use the names of the attributes, with `mu` for the coil's time
    constant. They also use `hold`, and `lag_and_delay` for the sum of `mu` and `delay`.
    """

    # One standard deviation of each value that was fitted
    uncertainty: dict[str, float] = field(default_factory=dict)
    mode_uncertainty: tuple[Mode, ...] = ()  # the same, for each of `modes`
    assumed: tuple[str, ...] = ()  # the values that the data did not give
