"""How well an axis's model is known: a standard deviation for each number, in its unit."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field

from rtctl.contract import Options
from rtctl.contract.plant import TimeOrSamples, delay_in_samples
from rtctl.model.keys import Key
from rtctl.units.quantities import Delay, Unit

_NOT_NEGATIVE = Field(ge=0)


class ModeUncertainty(Options):
    frequency: Annotated[float, _NOT_NEGATIVE, Unit("rad/s")] | None = None
    damping_ratio: Annotated[float, _NOT_NEGATIVE, Unit("%")] | None = None
    gain: Annotated[float, _NOT_NEGATIVE, Unit("")] | None = None


class Uncertainty(Options):
    """A key that is absent was not measured. `friction` is that of the sliding friction."""

    mass: Annotated[float, _NOT_NEGATIVE, Unit("kg")] | None = None
    inertia: Annotated[float, _NOT_NEGATIVE, Unit("kg")] | None = None
    damping: Annotated[float, _NOT_NEGATIVE, Unit("N s/m")] | None = None
    stiffness: Annotated[float, _NOT_NEGATIVE, Unit("N/m")] | None = None
    friction: Annotated[float, _NOT_NEGATIVE, Unit("N")] | None = None
    coil_time_constant: Delay | None = None
    delay: TimeOrSamples | None = None
    modes: tuple[ModeUncertainty, ...] = ()

    def resolved(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    def deviations(self, rate: float) -> Iterator[tuple[Key, float]]:
        """Yields each standard deviation that is given, in SI units, with its key under `plant`."""
        for name, value in self:
            if value is None or name == "modes":
                continue
            if name == "delay":
                value = delay_in_samples(value, rate) / rate
            yield (name,), value
        for index, mode in enumerate(self.modes):
            for name, value in mode:
                if value is not None:
                    yield ("modes", index, name), value
