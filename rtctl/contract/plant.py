"""An axis's model: m y'' + σ y' + k (y - rest) = F = (Ψ/R) u - friction - m g, with μ u' + u the delayed output.

F also drives the modes, which add to y. On a current amplifier the force is Ψ u, and without a coil `actuator_gain` u.
On a rotary axis m is the inertia, and forces are torques.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_serializer, model_validator

from rtctl.contract import mechanics
from rtctl.contract.options import ANY_CASE, ENDLESS, Options, Span
from rtctl.contract.required_keys import hint_for, missing_keys, preset_values, units_of
from rtctl.errors import FieldError
from rtctl.units.quantities import (
    AxisUnits,
    Delay,
    Unit,
    Volts,
    in_units,
    parse_quantity,
    present_units,
)

LONGEST_DELAY = 1000  # samples
_ROTARY_NAMES = {"mass": "inertia", "force_constant": "torque_constant"}
_OF_A_COIL = ("force_constant", "torque_constant", "resistance")
WITHOUT_MODEL = ("preset", "unit", "amplifier", "stroke", "rest", "resistance", "hold_voltage")
_Positive = Field(ge=1e-12, le=1e6)


def _time_or_samples(value: Any) -> float | str:
    counted = (
        re.fullmatch(r"(.*)(?:samples?|ticks?)", value.strip(), re.I)
        if isinstance(value, str)
        else None
    )
    number = parse_quantity(counted[1], "") if counted else parse_quantity(value, "s")
    if number < 0:
        raise ValueError('cannot be negative: write a time, or a count such as "1 sample"')
    return f"{number!r} samples" if counted else number


def _position_or_anywhere(value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value.strip().lower() == "anywhere"):
        return value and "anywhere"
    try:
        return parse_quantity(value, "m")
    except ValueError as error:
        raise ValueError(f'{error}; or write "anywhere"') from None


TimeOrSamples = Annotated[float | str, PlainValidator(_time_or_samples)]


def in_samples(delay: float | str, rate: float) -> float:
    samples = float(delay.split()[0]) if isinstance(delay, str) else delay * rate
    if samples > LONGEST_DELAY:
        raise FieldError(
            "delay",
            f"is {samples:g} samples, and at most {LONGEST_DELAY} are possible. "
            'A bare number is seconds: write "0.2 ms" or "1 sample"',
        )
    return round(samples, 9)


class PlantChanges(Options):
    """Keys of a plant, of which only those that are given count. They are read in the units of the axis at hand.

    A default is an effect's absence. The three that are 1 only fill a place: a model must state them.
    """

    mass: Annotated[float, Field(ge=1e-6, le=1e6), Unit("kg")] = 1.0
    inertia: Annotated[float, _Positive, Unit("kg")] | None = None
    damping: Annotated[float, Field(ge=0, le=1e9), Unit("N s/m")] = 0.0
    stiffness: Annotated[float, Field(ge=0, le=1e12), Unit("N/m")] = 0.0
    modes: mechanics.ModesChanges = ()
    force_constant: Annotated[float, Field(ge=1e-6, le=1e6), Unit("N/A")] = 1.0
    torque_constant: Annotated[float, _Positive, Unit("N/A")] | None = None
    resistance: Annotated[float, Field(ge=1e-6, le=1e6), Unit("ohm")] = 1.0
    actuator_gain: Annotated[float, _Positive, Unit("N/V")] | None = (
        None  # in place of those three, as for a piezo
    )
    coil_time_constant: Annotated[Delay, Field(le=100)] = 0.0
    stroke: Span = ENDLESS
    rest: Annotated[float | str | None, PlainValidator(_position_or_anywhere)] = None
    delay: TimeOrSamples = "1.0 samples"
    friction: mechanics.AnyFrictionChanges = 0.0
    gravity: Annotated[float, Field(ge=0, le=100), Unit("m/s^2")] = 0.0
    hold_voltage: Volts | None = None

    @field_validator("damping", "stiffness")
    @classmethod
    def _can_divide(cls, value: float) -> float:
        if 0 < value < 1e-100:
            raise ValueError(f"{value:g} is too small to compute with: write 0")
        return value

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        if isinstance(data, Plant) and cls is PlantChanges:
            data = data.model_dump(exclude_unset=True)
        if not isinstance(data, dict):
            return validate(data)
        units = cls._units_of(data)
        for linear, rotary in _ROTARY_NAMES.items():
            wrong, right = (linear, rotary) if units.position == "rad" else (rotary, linear)
            if data.get(wrong) is not None:
                kind = (
                    "a rotary axis, which has an inertia"
                    if wrong == linear
                    else "a linear axis, which has a mass"
                )
                raise FieldError(wrong, f"does not belong to {kind}: give {right}")
        with in_units(units):
            return validate(cls._completed(data, units))

    @classmethod
    def _units_of(cls, data: dict[str, Any]) -> AxisUnits:
        return present_units()._replace(pins=False)

    @classmethod
    def _completed(cls, data: dict[str, Any], units: AxisUnits) -> dict[str, Any]:
        return data

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}


class Plant(PlantChanges):
    """What it leaves out is absent, but for a clocked output's one sample of delay. `preset` fills in the paper's rig.

    In Python, `mass` and `force_constant` also hold a rotary axis's inertia and torque constant.
    An `actuator_gain` counts as the force constant of a coil of 1 ohm, which has neither heat nor back EMF.
    """

    modes: mechanics.Modes = ()
    friction: mechanics.AnyFriction = 0.0
    preset: Annotated[Literal["paper"] | None, ANY_CASE] = None
    amplifier: Annotated[Literal["voltage", "current"], ANY_CASE] = "voltage"
    unit: Literal["m", "rad"] | None = (
        None  # in place of a mass or an inertia: an axis with no model of its own
    )

    @classmethod
    def _units_of(cls, data: dict[str, Any]) -> AxisUnits:
        return units_of(data)

    @classmethod
    def _completed(cls, data: dict[str, Any], units: AxisUnits) -> dict[str, Any]:
        if data.get("unit") is not None:
            for key in (data.keys() & cls.model_fields.keys()) - set(WITHOUT_MODEL):
                raise FieldError(
                    key,
                    "cannot stand beside unit, which is for an axis without a model: remove one",
                )
            return data
        if data.get("actuator_gain") is not None:
            for key in (key for key in _OF_A_COIL if data.get(key) is not None):
                raise FieldError(
                    key,
                    "cannot stand beside actuator_gain, which is for an actuator with no coil: remove one",
                )
            if units.output == "A":
                raise FieldError(
                    "actuator_gain",
                    "is per volt: on a current amplifier, give the force or torque constant",
                )
        if missing := missing_keys(data):
            raise FieldError(missing[0], _about_missing(missing, data))
        return data if data.get("preset") is None else preset_values(data) | data

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self._mirror()
        if self.units.position == "rad" and self.gravity:
            raise FieldError(
                "gravity", "does not act on a rotary axis: remove it. A steady load is hold_voltage"
            )
        if isinstance(self.rest, float) and not self.stroke[0] <= self.rest <= self.stroke[1]:
            raise FieldError(
                "rest", "lies outside the stroke: move it inside (a bare number is SI)"
            )
        if self.stiffness and self.rest == "anywhere":
            raise FieldError(
                "rest", "cannot be anywhere on a spring: give the position at which that is relaxed"
            )
        return self

    def _mirror(self) -> None:
        if self.inertia is not None:
            vars(self).update(mass=self.inertia, force_constant=self.torque_constant)
        if self.actuator_gain is not None:
            vars(self).update(force_constant=self.actuator_gain, resistance=1.0)

    @model_serializer(mode="wrap")
    def _its_own_keys(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        keys = dump(self)
        if not self.knows_resistance:
            keys.pop("resistance", None)
        if not self.modelled:
            return {key: value for key, value in keys.items() if key in WITHOUT_MODEL}
        for key in (*{"stiffness", "modes"} - self.model_fields_set, *self._foreign_keys):
            keys.pop(key, None)
        return {
            key: value
            for key, value in keys.items()
            if self.inertia is None or key not in _ROTARY_NAMES
        }

    def changed(self, changes: Mapping[str, Any]) -> "Plant":
        """With other values, in SI units, for some keys. Raises `FieldError` if a part of a key does not fit."""
        changes = dict(changes)
        for key in (key for key in self._foreign_keys if changes.get(key) is not None):
            raise FieldError(key, f"does not belong to the model's actuator: give {self.gain_key}")
        if "friction" in changes:
            changes["friction"] = mechanics.changed_friction(self.friction, changes["friction"])
        if "modes" in changes:
            changes["modes"] = mechanics.changed_modes(self.modes, changes["modes"])
        plant = self.model_copy(update=changes)
        plant._mirror()
        return plant

    @property
    def units(self) -> AxisUnits:
        return self._units_of(vars(self))

    @property
    def gain_key(self) -> str:
        """The key that says how strong its actuator is."""
        if self.actuator_gain is not None:
            return "actuator_gain"
        return "force_constant" if self.inertia is None else "torque_constant"

    @property
    def _foreign_keys(self) -> tuple[str, ...]:
        return ("actuator_gain",) if self.actuator_gain is None else _OF_A_COIL

    @property
    def has_coil_voltage(self) -> bool:
        """Whether its force follows from a coil's resistance."""
        return self.modelled and self.amplifier == "voltage" and self.actuator_gain is None

    @property
    def modelled(self) -> bool:
        return self.unit is None

    @property
    def endless(self) -> bool:
        return self.stroke == ENDLESS

    @property
    def relaxed_position(self) -> float:
        """Where the spring has no force."""
        if isinstance(self.rest, float):
            return self.rest
        if self.endless:
            return 0.0
        return self.stroke[0] if self.rest is None else sum(self.stroke) / 2

    @property
    def rest_position(self) -> float | None:
        """Where the unpowered axis lies: on a spring, as far down as its weight takes it. None if anywhere."""
        if self.stiffness:
            return min(
                max(self.relaxed_position - self.hold / self.spring, self.stroke[0]), self.stroke[1]
            )
        if self.rest is None:
            return None if self.endless else self.stroke[0]
        return None if isinstance(self.rest, str) else self.rest

    @property
    def stop_side(self) -> int:
        """1 if it rests on the lower stop, -1 if on the upper one, else 0."""
        return (
            1
            if self.rest_position == self.stroke[0]
            else -1
            if self.rest_position == self.stroke[1]
            else 0
        )

    @property
    def newtons_per_volt(self) -> float:
        """Or per ampere, on a current amplifier."""
        return (
            self.force_constant
            if self.amplifier == "current"
            else self.force_constant / self.resistance
        )

    @property
    def conductance(self) -> float:
        """Amperes in the coil for each unit of the output, at a standstill."""
        return 1.0 if self.amplifier == "current" else 1 / self.resistance

    @property
    def knows_resistance(self) -> bool:
        return self.actuator_gain is None and "resistance" in self.model_fields_set

    @property
    def back_emf(self) -> float:
        """Volts by which each unit of speed lowers the coil's voltage. The damping includes this, and so bounds it."""
        return min(self.force_constant, 1 / self.K) if self.has_coil_voltage else 0.0

    @property
    def K(self) -> float:
        """Steady speed per volt, m/(V s), of the mass and the damping alone."""
        return self.newtons_per_volt / self.damping if self.damping else math.inf

    @property
    def tau(self) -> float:
        return self.mass / self.damping if self.damping else math.inf

    @property
    def spring(self) -> float:
        """The stiffness in volts per metre."""
        return self.stiffness / self.newtons_per_volt

    @property
    def coulomb(self) -> float:
        """The friction while it slides."""
        return (
            self.friction.coulomb
            if isinstance(self.friction, mechanics.Friction)
            else self.friction
        )

    @property
    def breakaway(self) -> float:
        """The friction that must be overcome from a standstill."""
        return (
            self.friction.breakaway
            if isinstance(self.friction, mechanics.Friction)
            else self.friction
        )

    @property
    def hold(self) -> float:
        """The voltage that carries the weight: as measured if given, else m g R/Ψ."""
        if self.hold_voltage is not None:
            return self.hold_voltage
        return self.mass * self.gravity / self.newtons_per_volt

    def holding(self, position: float) -> float:
        """The voltage that carries the weight and the spring there."""
        return self.hold + self.spring * (position - self.relaxed_position)

    def delay_samples(self, rate: float) -> float:
        return in_samples(self.delay, rate)


def _about_missing(missing: list[str], data: dict[str, Any]) -> str:
    hints = [f"{name} ({hint_for(name, data)})" for name in missing]
    message = f"is missing: add {', '.join(hints)}"
    if data.get("preset") is None and missing_keys(data | {"preset": "paper"}) != missing:
        message += '. Or add "preset: paper", if the rest is as on the paper\'s rig'
    return message
