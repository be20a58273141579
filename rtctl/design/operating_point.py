"""Where a rig's shared plant stands still, and its linearisation there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from rtctl.contract.dynamics import Matrices, SharedPlant, Vector
from rtctl.linear.shared_loop import LinearisedPlant
from rtctl.model.axis import Axis, plant_names
from rtctl.model.rig import Rig

# A friction law such as tanh(speed / 0.001) is a huge damping at a standstill, which hides an unstable loop. So a
# plant is linearised while it slides. Empirical: well above such a law's knee, and too slow for air drag to count.
_SLIDING_SPEED = {"m": 0.02, "rad": 2.0}  # a second
_FIRST_GUESSES = (
    0.5,
    0.625,
    0.375,
    0.85,
    0.15,
)  # of the output that holds an axis, as shares of its range
_RESIDUAL = 1e-7  # of the terms that make up an equation, for it to count as solved


def behind_shared_plant(rig: Rig, axis: str) -> bool:
    """Whether the axis's own model, if it has one, is only a rough copy."""
    return axis not in rig.axes_with_own_plant


@dataclass(frozen=True)
class OperatingPoint:
    position: float  # of the axis that is judged
    state: Vector
    outputs: Mapping[str, float]  # that hold it there, by the names of the plant's inputs
    linearised: LinearisedPlant


class SharedAxes:
    """The axes behind a rig's shared plant, with `axis` as the first. Output channels stay at their safe values."""

    def __init__(self, rig: Rig, axis: str, rate: float) -> None:
        assert rig.shared_plant is not None
        self._plant: SharedPlant = rig.shared_plant
        self._equations = self._plant.equations
        self._rate = rate
        names = [
            axis,
            *(name for name in rig.axes if name != axis and behind_shared_plant(rig, name)),
        ]
        self._axes = [rig.axes[name] for name in names]
        self._inputs = [list(self._plant.inputs).index(plant_names(name)[0]) for name in names]
        self._positions = [list(self._plant.outputs).index(plant_names(name)[1]) for name in names]
        safe = {channel.name: channel.safe for channel in rig.outputs}
        self._idle = np.array([safe.get(name, 0.0) for name in self._plant.inputs])
        self._order = len(self._plant.initial)

    def usual_points(self) -> list[OperatingPoint]:
        """Where a run finds the first axis, and mid-stroke, its default reference. Those at which it can be held."""
        first = self._axes[0]
        positions = [self._usual_positions()[0]]
        if not isinstance(self._equations, Matrices) and _middle(first) != positions[0]:
            positions.append(_middle(first))
        points = [self.point_at({first.name: position}) for position in positions]
        return [point for point in points if point]

    def point_at(self, positions: Mapping[str, float]) -> OperatingPoint | None:
        """Axes without a position stay where a run finds them. None if no outputs within their limits hold it there."""
        usual = self._usual_positions()
        wanted = np.array(
            [positions.get(axis.name, usual[index]) for index, axis in enumerate(self._axes)]
        )
        low, high = np.transpose([axis.limits.output for axis in self._axes])
        for share in _FIRST_GUESSES:
            guess = np.r_[self._plant.initial, low + share * (high - low)]
            rest = self._solve(np.r_[np.zeros(self._order), wanted], guess)
            if rest is not None and np.all(
                (low <= rest[self._order :]) & (rest[self._order :] <= high)
            ):
                return self._point(rest, wanted)
        if isinstance(self._equations, Matrices):  # which is the same everywhere
            return self._point(
                np.r_[self._plant.initial, np.zeros(len(self._axes))], np.array(usual)
            )
        return None

    def _usual_positions(self) -> list[float]:
        """The plant's initial ones, or mid-stroke for an axis that begins on a stop."""
        readings = self._evaluate(np.r_[self._plant.initial, np.zeros(len(self._axes))])[
            self._order :
        ]
        positions = []
        for axis, reading in zip(self._axes, readings.tolist(), strict=True):
            low, high = axis.limits.position or (-math.inf, math.inf)
            positions.append(reading if low < reading < high else _middle(axis))
        return positions

    def _point(self, rest: Vector, positions: Vector) -> OperatingPoint:
        whole = self._sliding_jacobian(rest, positions)
        n = self._order
        matrices = Matrices(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
        names = tuple(axis.name for axis in self._axes)
        linearised = LinearisedPlant(
            names, matrices, self._plant.delay_samples(self._rate), self._rate
        )
        outputs = dict(zip(self._plant.inputs, self._commands(rest).tolist(), strict=True))
        return OperatingPoint(float(positions[0]), rest[:n], outputs, linearised)

    def _sliding_jacobian(self, rest: Vector, positions: Vector) -> Vector:
        """The mean of those on the way up and on the way down, through the point of rest."""
        at_rest = self._jacobian(rest)
        if isinstance(self._equations, Matrices):
            return at_rest
        speeds = [_SLIDING_SPEED[axis.units.position] for axis in self._axes]
        # How fast the state of rest changes, if the positions do so at those speeds.
        state_rate = np.linalg.lstsq(at_rest, np.r_[np.zeros(self._order), speeds])[0][
            : self._order
        ]
        jacobians = []
        for direction in (1, -1):
            moving = self._solve(np.r_[direction * state_rate, positions], rest)
            if moving is None:
                return at_rest
            jacobians.append(self._jacobian(moving))
        return np.asarray(np.mean(jacobians, axis=0))

    def _solve(self, wanted: Vector, guess: Vector) -> Vector | None:
        """The unknowns, which are the state and then the axes' outputs, for which `_evaluate` gives `wanted`."""
        weights = 1 / np.maximum(np.linalg.norm(self._jacobian(guess), axis=1), 1e-9)
        if not np.isfinite(weights * self._evaluate(guess)).all():
            return None
        unknowns = least_squares(
            lambda z: weights * (self._evaluate(z) - wanted),
            guess,
            lambda z: weights[:, None] * np.nan_to_num(self._jacobian(z)),
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
            max_nfev=200,
        ).x
        terms = np.abs(self._jacobian(unknowns)) @ (np.abs(unknowns) + 1e-3)
        solved = np.all(np.abs(self._evaluate(unknowns) - wanted) <= _RESIDUAL * terms)
        return np.asarray(unknowns) if solved else None

    def _commands(self, unknowns: Vector) -> Vector:
        commands = self._idle.copy()
        commands[self._inputs] = unknowns[self._order :]
        return commands

    def _evaluate(self, unknowns: Vector) -> Vector:
        """The state's derivative, and then the axes' positions."""
        inputs = self._plant.input_gain * self._commands(unknowns)
        rates, readings = self._equations.evaluate(unknowns[: self._order], inputs)
        return np.asarray(np.r_[rates, readings[self._positions]])

    def _jacobian(self, unknowns: Vector) -> Vector:
        """Of `_evaluate`: [[A, B], [C, D]], for the axes alone."""
        gain = self._plant.input_gain
        A, B, C, D = self._equations.linearised(
            unknowns[: self._order], gain * self._commands(unknowns)
        )
        direct = gain * D[np.ix_(self._positions, self._inputs)]
        return np.block([[A, gain * B[:, self._inputs]], [C[self._positions], direct]])


def _middle(axis: Axis) -> float:
    low, high = axis.limits.position or (-math.inf, math.inf)
    return (low + high) / 2 if math.isfinite(high - low) else 0.0
