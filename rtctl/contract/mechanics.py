"""The parts of an axis's model that have keys of their own: its friction and its modes.

In `true_plant` each may be given in part, and is then laid over the model's.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, TypeAdapter, model_validator

from rtctl.contract.options import Options
from rtctl.errors import FieldError
from rtctl.units.quantities import Unit

MOST_MODES = 16

_Force = Annotated[float, Field(ge=0), Unit("N")]
_Frequency = Annotated[float, Field(ge=0.01, le=1e7), Unit("rad/s")]
_Ratio = Annotated[float, Field(ge=0, le=1), Unit("%")]
_ModalGain = Annotated[float, Field(ge=-1e3, le=1e3), Unit("")]


class FrictionChanges(Options):
    coulomb: _Force | None = None
    static: _Force | None = None
    stribeck_speed: Annotated[float, Field(ge=1e-12), Unit("m/s")] | None = None
    stiffness: Annotated[float, Field(ge=1e-12, le=1e15), Unit("N/m")] | None = None
    damping: Annotated[float, Field(ge=0, le=1e9), Unit("N s/m")] | None = None


class Friction(FrictionChanges):
    """Sliding at v takes g(v) = coulomb + (static - coulomb) exp(-(v/stribeck_speed)²).

    With a stiffness it is LuGre's: stiffness z + damping z', where z' = v - stiffness |v| z/g(v).
    """

    coulomb: _Force

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.breakaway < self.coulomb:
            raise FieldError(
                "static",
                f"is below coulomb, the sliding friction: make it at least {self.coulomb:g}",
            )
        if self.breakaway > self.coulomb and self.stribeck_speed is None:
            raise FieldError(
                "stribeck_speed", "is missing: add the speed over which static falls to coulomb"
            )
        if self.damping is not None and self.stiffness is None:
            mend = "add that, or move viscous friction to the plant's own damping"
            raise FieldError(
                "damping", f"is that of LuGre's bristles, and needs their stiffness: {mend}"
            )
        if self.stiffness is not None and not self.coulomb:
            raise FieldError(
                "coulomb", "cannot be 0 in LuGre's model: raise it, or remove stiffness and damping"
            )
        return self

    @property
    def breakaway(self) -> float:
        return self.coulomb if self.static is None else self.static


class ModeChanges(Options):
    frequency: _Frequency | None = None
    damping_ratio: _Ratio | None = None
    gain: _ModalGain | None = None


class Mode(ModeChanges):
    """Adds gain F / (m (s² + 2 damping_ratio frequency s + frequency²)) to the position."""

    frequency: _Frequency
    damping_ratio: _Ratio
    gain: _ModalGain


def _dumped(value: Any) -> Any:
    if isinstance(value, Options):
        return value.model_dump(exclude_none=True)
    if isinstance(value, dict):
        return {index: _dumped(mode) for index, mode in value.items()}
    return [_dumped(mode) for mode in value] if isinstance(value, tuple) else value


_LAZY: Any = {"defer_build": True}
_force: TypeAdapter[float] = TypeAdapter(_Force, config=_LAZY)
_listed: TypeAdapter[tuple[Mode, ...]] = TypeAdapter(tuple[Mode, ...], config=_LAZY)
_by_index: TypeAdapter[dict[int, ModeChanges]] = TypeAdapter(dict[int, ModeChanges], config=_LAZY)


def _force_or(keys: type[FrictionChanges]) -> PlainValidator:
    """A union would report the faults of both forms."""

    def read(value: Any) -> float | FrictionChanges:
        return (
            keys.model_validate(value)
            if isinstance(value, dict | keys)
            else _force.validate_python(value)
        )

    return PlainValidator(read)


def _modes(value: Any) -> tuple[Mode, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError(
            'needs a list: write it like "[{frequency: 180 Hz, damping_ratio: 2 %, gain: -1}]"'
        )
    if len(value) > MOST_MODES:
        raise ValueError(
            f"has {len(value)} modes, and the limit is {MOST_MODES}: keep the strongest"
        )
    return _listed.validate_python(value)


def _modes_or_some(value: Any) -> tuple[Mode, ...] | dict[int, ModeChanges]:
    if not (isinstance(value, dict) and all(str(index).isdecimal() for index in value)):
        return _modes(value)
    merged: dict[int, Any] = {}  # a file's index is text, and an override's is a number
    for index, keys in value.items():
        earlier = merged.get(int(index))
        merged[int(index)] = (
            earlier | keys if isinstance(earlier, dict) and isinstance(keys, dict) else keys
        )
    return _by_index.validate_python(merged)


AnyFriction = Annotated[float | Friction, _force_or(Friction), PlainSerializer(_dumped)]
AnyFrictionChanges = Annotated[
    float | FrictionChanges, _force_or(FrictionChanges), PlainSerializer(_dumped)
]
Modes = Annotated[tuple[Mode, ...], PlainValidator(_modes), PlainSerializer(_dumped)]
ModesChanges = Annotated[
    tuple[Mode, ...] | dict[int, ModeChanges],
    PlainValidator(_modes_or_some),
    PlainSerializer(_dumped),
]


def _given(part: Options) -> dict[str, Any]:
    return {key: value for key, value in part if value is not None}


def changed_friction(model: float | Friction, changes: float | FrictionChanges) -> float | Friction:
    """A force replaces the model's friction whole."""
    if not isinstance(changes, FrictionChanges):
        return changes
    keys = _given(model) if isinstance(model, Friction) else {"coulomb": model}
    friction = Friction.model_construct(**keys | _given(changes))
    try:
        friction._fits_together()  # type: ignore[operator]
    except FieldError as error:
        raise FieldError(f"friction.{error.key}", str(error)) from None
    return friction


def changed_modes(
    model: tuple[Mode, ...], changes: tuple[Mode, ...] | Mapping[int, ModeChanges]
) -> tuple[Mode, ...]:
    """A list replaces the model's modes whole."""
    if not isinstance(changes, Mapping):
        return tuple(changes)
    modes = list(model)
    for index, keys in changes.items():
        if index >= len(modes):
            mend = (
                f"use an index below {len(modes)}, or give the whole list"
                if modes
                else "give the whole list"
            )
            raise FieldError(f"modes.{index}", f"is not among the model's modes: {mend}")
        modes[index] = modes[index].model_copy(update=_given(keys))
    return tuple(modes)
