"""A shared plant of `type: linear`: x' = A x + B u, y = C x + D u, from matrices or from modes."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from rtctl.contract import FieldError, Gain, Number, Options, Unit
from rtctl.contract.dynamics import MAX_STATES, Matrices, SharedPlant, SharedPlantOptions, Vector
from rtctl.model.keys import Key, replaced_at
from rtctl.units.quantities import si_unit

_Row = tuple[Number, ...]
_Matrix = tuple[_Row, ...]


def _parse_names(value: object) -> dict[str, str]:
    """Returns the unit of each name, or "" where the file states none."""
    if isinstance(value, str):
        value = [value]
    if (
        not isinstance(value, list | tuple | dict)
        or not value
        or not all(isinstance(name, str) for name in value)
    ):
        raise ValueError(
            'needs names of axes or channels: write "[x, y]", or with units "{x: m, y: m}"'
        )
    if isinstance(value, dict):
        return {name: si_unit(str(unit or "")) for name, unit in value.items()}
    if len(set(value)) < len(value):
        raise ValueError("has a name twice: give each once")
    return dict.fromkeys(value, "")


# A list where it can be: the order is that of the matrices' rows or columns, and must survive any
# way of storing it.
_Names = Annotated[
    dict[str, str],
    PlainValidator(_parse_names),
    PlainSerializer(lambda names: dict(names) if any(names.values()) else list(names)),
]


class CoupledMode(Options):
    """One mode, with the coordinate q. It adds `outputs` × q to the plant's outputs.

    q'' + (2 damping_ratio frequency + damping) q' + frequency² q = gain (inputs · u)
    """

    frequency: Annotated[float, Field(ge=0, le=1e8), Unit("rad/s")] = 0.0
    damping_ratio: Gain = 0.0
    # For a rigid body, which has no frequency.
    damping: Annotated[float, Field(ge=0), Unit("1/s")] = 0.0
    gain: Number = 1.0
    inputs: _Row = (1.0,)
    outputs: _Row = (1.0,)


class LinearPlantOptions(SharedPlantOptions):
    inputs: _Names
    outputs: _Names
    A: _Matrix | None = None
    B: _Matrix | None = None
    C: _Matrix | None = None
    D: _Matrix | None = None
    modes: tuple[CoupledMode, ...] | None = None
    initial: _Row | None = None

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for key in "ABC":
            if self.modes and getattr(self, key) is not None:
                raise FieldError(key, "cannot stand beside modes: keep one form")
            if not self.modes and not getattr(self, key):
                raise FieldError(key, "is missing: give A, B and C, or modes")
        if self.order > MAX_STATES:
            problem = (
                f"makes {self.order} states, and at most {MAX_STATES} are possible: "
                f"reduce the model"
            )
            raise FieldError("modes" if self.modes else "A", problem)
        sizes = {"state": self.order, "input": len(self.inputs), "output": len(self.outputs)}
        shapes = {
            "A": ("state", "state"),
            "B": ("state", "input"),
            "C": ("output", "state"),
            "D": ("output", "input"),
        }
        for key, (rows, columns) in shapes.items():
            matrix = getattr(self, key)
            if matrix is not None:
                _check_length(key, matrix, "rows", rows, sizes[rows])
                for index, row in enumerate(matrix):
                    _check_length(f"{key}.{index}", row, "numbers", columns, sizes[columns])
        for index, mode in enumerate(self.modes or ()):
            _check_length(f"modes.{index}.inputs", mode.inputs, "numbers", "input", sizes["input"])
            _check_length(
                f"modes.{index}.outputs", mode.outputs, "numbers", "output", sizes["output"]
            )
        if self.initial is not None:
            _check_length("initial", self.initial, "numbers", "state", self.order)
        return self

    @property
    def order(self) -> int:
        return 2 * len(self.modes) if self.modes else len(self.A or ())

    def matrices(self) -> Matrices:
        """Returns A, B, C and D. Each mode has two states: q, then q'."""
        input_count = len(self.inputs)
        output_count = len(self.outputs)
        d = np.array(self.D or np.zeros((output_count, input_count)))
        if not self.modes:
            return Matrices(np.array(self.A), np.array(self.B), np.array(self.C), d)
        a = np.zeros((self.order, self.order))
        b = np.zeros((self.order, input_count))
        c = np.zeros((output_count, self.order))
        for index, mode in enumerate(self.modes):
            position = 2 * index
            velocity = position + 1
            a[position, velocity] = 1
            a[velocity, position] = -(mode.frequency**2)
            a[velocity, velocity] = -2 * mode.damping_ratio * mode.frequency - mode.damping
            b[velocity] = [mode.gain * weight for weight in mode.inputs]
            c[:, position] = mode.outputs
        return Matrices(a, b, c, d)


def _check_length(
    key: str, given: tuple[object, ...], noun: str, dimension: str, needed: int
) -> None:
    if len(given) != needed:
        problem = (
            f"has the wrong count of {noun}, {len(given)}: give {needed}, one for each {dimension}"
        )
        raise FieldError(key, problem)


class LinearPlant(SharedPlant):
    def __init__(self, options: LinearPlantOptions) -> None:
        self._options = options
        self._matrices = options.matrices()
        self.delay = options.delay
        self.input_gain = options.input_gain

    @property
    def inputs(self) -> Mapping[str, str]:
        return self._options.inputs

    @property
    def outputs(self) -> Mapping[str, str]:
        return self._options.outputs

    @property
    def initial(self) -> Vector:
        return np.array(self._options.initial or np.zeros(self._options.order))

    @property
    def equations(self) -> Matrices:
        return self._matrices

    def with_input_gain(self, input_gain: float) -> "LinearPlant":
        return LinearPlant(self._options.model_copy(update={"input_gain": input_gain}))

    def with_value(self, key: Key, value: float | str) -> "LinearPlant":
        """Returns a copy with another number at `key`. Raises `LookupError`."""
        return LinearPlant(replaced_at(self._options, key, value))

    def starting_at(self, state: Vector) -> "LinearPlant":
        return LinearPlant(self._options.model_copy(update={"initial": tuple(state.tolist())}))

    def resolved(self) -> dict[str, Any]:
        return {"type": "linear"} | self._options.model_dump(mode="json", exclude_none=True)
