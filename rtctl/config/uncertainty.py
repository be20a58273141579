"""How well an axis's model is known: one standard deviation of each of its numbers, in the units of `plant`."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field

from rtctl.config.document import Document, Key
from rtctl.config.validation import blamed_on, validate
from rtctl.contract import Options, Plant
from rtctl.contract.plant import TimeOrSamples, in_samples
from rtctl.contract.units import Delay, Unit, in_units, means_no_limit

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
        """Each that is given, by its key under `plant`, in SI units."""
        for name, value in self:
            if name == "delay" and value is not None:
                yield (name,), in_samples(value, rate) / rate
            elif name != "modes" and value is not None:
                yield (name,), value
        for index, mode in enumerate(self.modes):
            yield from ((("modes", index, name), value) for name, value in mode if value is not None)


def read_uncertainty(data: Any, document: Document, axis: Key, plant: Plant, rate: float) -> Uncertainty:
    key = (*axis, "uncertainty")
    if not data or means_no_limit(data):
        return Uncertainty()
    if not plant.modelled:
        raise document.error(key, "needs the axis's own model: give its plant a mass or an inertia, or remove this")
    with in_units(plant.units):
        found = validate(Uncertainty, data, document, key)
    wrong, right = ("mass", "inertia") if plant.units.position == "rad" else ("inertia", "mass")
    if getattr(found, wrong) is not None:
        raise document.error((*key, wrong), f"is not a key of this axis's plant: give {right}")
    with blamed_on(document, *key):
        in_samples(found.delay or 0.0, rate)
    if len(found.modes) > len(plant.modes) and not document.overridden_around((*axis, "plant", "modes")):
        mend = "list them in the order of plant.modes, and remove the others"
        raise document.error((*key, "modes"), f"has {len(found.modes)}, and the plant has {len(plant.modes)}: {mend}")
    return found.model_copy(update={"modes": found.modes[: len(plant.modes)]})
