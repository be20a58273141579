"""`plant: {type: FILE.py:NAME}`: a user's function that gives the state's derivative."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtctl.contract import Record
from rtctl.contract.dynamics import Dynamics, Equations, SharedPlant, Vector
from rtctl.jit.record import fields_of
from rtctl.model.keys import Key, replaced_at
from rtctl.model.user_code import UserFile, defined_in
from rtctl.units.quantities import si_unit


@dataclass(frozen=True)
class UserPlant(SharedPlant):
    """A user's plant. It holds the file's text and plain numbers, so that it can be pickled.

    `written` is its `type` in the rig file, and `keys` are its other keys in the resolved form.
    """

    written: str
    file: UserFile
    name: str
    delay: float | str
    input_gain: float
    parameters: dict[str, object]
    initial_state: dict[str, float]
    keys: dict[str, Any]

    @property
    def _dynamics(self) -> Dynamics:
        dynamics: Dynamics = defined_in(self.file, self.name)
        return dynamics

    @property
    def inputs(self) -> Mapping[str, str]:
        return _units_in(self._dynamics.inputs)

    @property
    def outputs(self) -> Mapping[str, str]:
        return _units_in(self._dynamics.outputs)

    @property
    def initial(self) -> Vector:
        return np.array(list(self.initial_state.values()), float)

    @property
    def equations(self) -> Equations:
        dynamics = self._dynamics
        return Equations(dynamics, dynamics.parameters(**self.parameters))

    @property
    def source(self) -> UserFile:
        return self.file

    def with_input_gain(self, input_gain: float) -> "UserPlant":
        return replace(self, input_gain=input_gain, keys=self.keys | {"input_gain": input_gain})

    def with_value(self, key: Key, value: float | str, resolved: float | str) -> "UserPlant":
        """Returns a copy with another number at `key`. Raises `LookupError`.

        `resolved` is that number as a file would give it.
        """
        plant = replace(self, keys=replaced_at(self.keys, key, resolved))
        if key == ("delay",):
            return replace(plant, delay=value)
        if key == ("input_gain",):
            return replace(plant, input_gain=float(value))
        if key[0] == "initial":
            return replace(plant, initial_state=replaced_at(self.initial_state, key[1:], value))
        return replace(plant, parameters=replaced_at(self.parameters, key, value))

    def starting_at(self, state: Vector) -> "UserPlant":
        initial = dict(zip(self.initial_state, state.tolist(), strict=True))
        return replace(self, initial_state=initial, keys=self.keys | {"initial": initial})

    def resolved(self) -> dict[str, Any]:
        return {"type": self.written} | self.keys | {"initial": dict(self.keys["initial"])}


def _units_in(record: type[Record]) -> dict[str, str]:
    return {name: si_unit(field.unit) for name, field in fields_of(record).items()}
