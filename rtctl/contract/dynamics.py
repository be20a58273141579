"""One plant that stands behind several axes and channels: x' = f(x, u), y = g(x, u)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.options import Options
from rtctl.contract.plant import TimeOrSamples, in_samples
from rtctl.jit.checked import CheckedCode
from rtctl.jit.record import Record, fields_of
from rtctl.units.quantities import Number

MOST_STATES = 128
Vector = NDArray[np.float64]

P = TypeVar("P", bound=Record)
S = TypeVar("S", bound=Record)
U = TypeVar("U", bound=Record)
Y = TypeVar("Y", bound=Record)


@dataclass(frozen=True)
class Dynamics:
    step: CheckedCode
    parameters: type[Record]
    state: type[Record]
    inputs: type[Record]
    outputs: type[Record]


def dynamics(
    parameters: type[P], state: type[S], inputs: type[U], outputs: type[Y]
) -> Callable[[Callable[[P, S, U, S, Y], None]], Dynamics]:
    """Makes a plant of `function(parameters, state, inputs, rate, outputs)`.

    It sets each field of `rate` to that state's derivative, and each field of `outputs`. The fields of `parameters`
    are the plant's keys in a rig file; those of `inputs` and `outputs` are named after axes and channels.
    """

    def make(function: Callable[[P, S, U, S, Y], None]) -> Dynamics:
        step = CheckedCode(function, (parameters, state, inputs, state, outputs))
        return Dynamics(step, parameters, state, inputs, outputs)

    return make


class Matrices(NamedTuple):
    """In continuous time."""

    A: Vector
    B: Vector
    C: Vector
    D: Vector

    def evaluate(self, state: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The state's derivative, and the outputs."""
        return self.A @ state + self.B @ inputs, self.C @ state + self.D @ inputs

    def linearised(self, state: Vector, inputs: Vector) -> "Matrices":
        return self


class Equations(NamedTuple):
    """A user's function with its parameters."""

    dynamics: Dynamics
    parameters: Record

    def evaluate(self, state: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """Raises `BadIndexError`."""
        kinds = self.dynamics
        rate, outputs = np.zeros(len(state)), np.zeros(len(fields_of(kinds.outputs)))
        given = kinds.state.over(np.array(state, float)), kinds.inputs.over(np.array(inputs, float))
        kinds.step(self.parameters, *given, kinds.state.over(rate), kinds.outputs.over(outputs))
        return rate, outputs

    def linearised(self, state: Vector, inputs: Vector) -> Matrices:
        """By central differences."""
        point, order = np.concatenate([state, inputs]), len(state)
        columns = []
        for nudge in np.diag(1e-7 * (np.abs(point) + 0.1)):
            above, below = (
                np.concatenate(self.evaluate(z[:order], z[order:]))
                for z in (point + nudge, point - nudge)
            )
            columns.append((above - below) / (2 * nudge.max()))
        whole = np.transpose(columns)
        return Matrices(
            whole[:order, :order],
            whole[:order, order:],
            whole[order:, :order],
            whole[order:, order:],
        )


class SharedPlantOptions(Options):
    """The keys that every kind has."""

    delay: TimeOrSamples = "1.0 samples"
    input_gain: Number = 1.0


class SharedPlant(ABC):
    """A validated `plant: {type: ...}`. It can be pickled, for the process of a HIL plant."""

    delay: float | str
    input_gain: float  # scales every input before it reaches the equations

    @property
    @abstractmethod
    def inputs(self) -> Mapping[str, str]:
        """The unit of each by its name, which is an axis's or an output channel's. "" where none is stated."""

    @property
    @abstractmethod
    def outputs(self) -> Mapping[str, str]:
        """Likewise. One that has an axis's name is its position; input channels may read any."""

    @property
    @abstractmethod
    def initial(self) -> Vector:
        """The state in which a run finds it."""

    @property
    @abstractmethod
    def equations(self) -> Matrices | Equations: ...

    @property
    def source(self) -> Sequence[str] | None:
        """The user's file, as `model.user_code.UserFile`."""
        return None

    @abstractmethod
    def resolved(self) -> dict[str, Any]:
        """Its keys as a file would give them, in SI units, with `type` and `input_gain`."""

    @abstractmethod
    def with_input_gain(self, input_gain: float) -> "SharedPlant": ...

    @abstractmethod
    def starting_at(self, state: Vector) -> "SharedPlant": ...

    def delay_samples(self, rate: float) -> float:
        """Raises `FieldError` if that is too many."""
        return in_samples(self.delay, rate)
