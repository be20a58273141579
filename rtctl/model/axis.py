"""One axis of a rig: its plant and how well that is known, its limits and its transfer."""

from dataclasses import dataclass, field, replace
from typing import Any

from rtctl.contract import AxisSetup, Converters, Options, Plant
from rtctl.errors import FieldError
from rtctl.model.keys import Key, under
from rtctl.model.limits import BINDING_IF_GIVEN, LimitOptions, TransferOptions
from rtctl.model.uncertainty import Uncertainty
from rtctl.units.quantities import AxisUnits


@dataclass(frozen=True)
class Axis:
    name: str  # empty in a rig file without `axes`
    plant: Plant
    limits: LimitOptions
    transfer: TransferOptions | None
    stated_limits: (
        LimitOptions  # as they were given, without the defaults that follow from the plant
    )
    uncertainty: Uncertainty = field(default_factory=Uncertainty)

    @classmethod
    def of(
        cls,
        name: str,
        plant: Plant,
        limits: LimitOptions,
        transfer: TransferOptions | None,
        uncertainty: Uncertainty | None = None,
    ) -> "Axis":
        """Raises `FieldError`. The limits that follow from the rate and the sensor are left for `completed`."""
        axis = cls(
            name, plant, limits.for_amplifier(plant), transfer, limits, uncertainty or Uncertainty()
        )
        if "coil_current" in axis.given_limits and axis.limits.coil_current != limits.coil_current:
            remedy = (
                axis.where_resistance_goes
                if plant.actuator_gain is None
                else "remove it, since there is no coil"
            )
            raise FieldError(
                "limits.coil_current", f"cannot be watched without the coil's resistance: {remedy}"
            )
        return axis

    def with_plant(self, plant: Plant) -> "Axis":
        """Another model of the same actuator. The limits that follow from it are left for `completed`."""
        uncertainty = self.uncertainty.model_copy(
            update={"modes": self.uncertainty.modes[: len(plant.modes)]}
        )
        return replace(self, plant=plant, uncertainty=uncertainty)

    def completed(self, rate: float, converters: Converters) -> "Axis":
        """With every limit that was not stated worked out anew, as after a `replace`. Raises `FieldError`."""
        plant = self.plant
        with under("plant"):
            plant.delay_samples(rate)
        limits = self.stated_limits.for_amplifier(plant)
        limits = limits.resolved(plant, self.transfer, rate, converters.sensor_resolution)
        with under("limits"):
            limits.check(plant, self.transfer)
        pull = abs(plant.hold - limits.safe_output) * plant.newtons_per_volt
        if (
            plant.has_model
            and not plant.stop_side
            and not plant.stiffness
            and pull > plant.breakaway
        ):
            if limits.safe_output and abs(plant.hold) * plant.newtons_per_volt <= plant.breakaway:
                raise FieldError("limits.safe_output", "would keep the axis moving: set it to 0")
            raise FieldError(
                "plant.rest",
                "the axis cannot rest off its stops: at the safe output it moves: set gravity to 0 for a horizontal "
                "axis, give the friction or spring that holds it, or rest it on a stop",
            )
        return replace(self, limits=limits)

    def cautions(self, *, stepped: bool) -> list[FieldError]:
        """What is odd about it. Raises what only a `stepped` simulation may pass with a warning."""
        plant = self.plant
        limits = self.limits
        cautions = []
        current = abs(limits.safe_output) * plant.conductance
        if current > limits.coil_current:
            text = (
                f"stays on after the run and drives {current:.3g} A, over limits.coil_current "
                f"({limits.coil_current:g} A): keep it within ±{limits.coil_current / plant.conductance:.3g} "
                f"{self.units.output}"
            )
            if not stepped:
                raise FieldError("limits.safe_output", text)
            cautions.append(
                FieldError("limits.safe_output", f"{text}. A HIL or hardware rig would refuse this")
            )
        if plant.inertia is not None and plant.has_coil_voltage:
            least = plant.force_constant**2 / plant.resistance
            if plant.damping < 0.9 * least:
                text = "is less than the back EMF alone gives, so the model turns too fast"
                cautions.append(
                    FieldError("plant.damping", f"{text}: add its {least:.3g} N m s/rad")
                )
        return cautions

    def setup(self, options: Options, own_keys: frozenset[str]) -> AxisSetup:
        """What a driver is told of it. `own_keys` are those of the driver's `options` that are this axis's alone."""
        limits = self.limits
        window = self.stated_limits.position
        return AxisSetup(
            self.name, self.plant, limits.output, limits.safe_output, options, own_keys, window
        )

    @property
    def given_limits(self) -> frozenset[str]:
        """The names of those that were stated."""
        stated = self.stated_limits
        return frozenset(
            name for name in stated.model_fields_set if getattr(stated, name) is not None
        )

    @property
    def key(self) -> Key:
        """Where its keys stand, in a rig file and in an experiment's resolved form."""
        return axis_key(self.name)

    @property
    def units(self) -> AxisUnits:
        return self.plant.units

    @property
    def where_resistance_goes(self) -> str:
        """For an axis without a model. A shared plant takes the place of an unnamed axis's `plant`."""
        if self.name:
            return f'add "unit: {self.units.position}" and its resistance to axes.{self.name}.plant'
        plant = f"{{unit: {self.units.position}, resistance: ...}}"
        return (
            f'write "plant: {plant}". Beside a shared plant, write "axes: {{x: {{plant: {plant}}}}}", '
            "and name that plant's input and output x"
        )

    def approach_ticks(self, rate: float) -> int:
        return (
            round(self.transfer.lift * rate) + round(self.transfer.settle * rate)
            if self.transfer
            else 0
        )

    def resolved(self) -> dict[str, Any]:
        limits = self.limits.model_dump(
            exclude=set(BINDING_IF_GIVEN) - self.given_limits, exclude_none=True
        )
        transfer = self.transfer.model_dump(exclude_none=True) if self.transfer else "none"
        model = {"plant": self.plant.model_dump(exclude_none=True)}
        if uncertainty := self.uncertainty.resolved():
            model["uncertainty"] = uncertainty
        return model | {"limits": limits, "transfer": transfer}


def axis_key(name: str) -> Key:
    return ("axes", name) if name else ()


def plant_names(axis: str) -> tuple[str, str]:
    """What a shared plant calls an axis's output and its position."""
    return axis or "output", axis or "position"
