"""Drives a candidate with a recorded input, and pulls it towards the recorded motion so that it cannot drift.

That makes it an observer, and its error e a prediction error. With the bandwidth p, it follows a position by adding
2 ζ p e to the speed and p² e to the acceleration, and a speed by adding p e to the acceleration. For a recorded
acceleration it follows the integral of that. Integral action, if any, estimates a load that was not recorded.

The linear part takes exact steps. Time is counted in samples, so speeds are travels per sample.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from rtctl.analysis.measurement import Measured
from rtctl.contract import Array, Record, clamp, compiled, helper
from rtctl.identification.estimation.candidate import MOST_MODES, Candidate
from rtctl.jit.pointers import locator
from rtctl.numerics.arrays import Values

PULL_DAMPING = 0.7
_BODIES = 1 + MOST_MODES
# What a state a step later depends on: the columns of a row of coefficients.
_POSITION, _SPEED, _COIL, _OLDEST, _MIDDLE, _NEWEST, _FORCE = range(_TERMS := 7)


class _Number(Record):
    value: float


class _Run(Record):
    inputs: int  # addresses of arrays
    outputs: int
    followed: int
    loads: int
    times: int
    errors: int
    forces: int
    sensed: int
    positions: int
    derivative: int  # of the position, that the outputs are
    rate: float  # samples a second
    first: int
    end: int
    delay: int  # whole samples
    bodies: int
    sign: float
    hold: float
    drift: float
    coulomb: float
    tardiness: float
    compliance: float
    pull_position: float
    pull_force: float
    pull_load: float
    bias: float  # of an accelerometer
    per_force: float  # the acceleration
    stiffness: Annotated[NDArray[np.float64], Array(_BODIES)]  # over the mass
    damping: Annotated[NDArray[np.float64], Array(_BODIES)]
    gains: Annotated[NDArray[np.float64], Array(_BODIES)]
    leads: Annotated[NDArray[np.float64], Array(_BODIES)]
    position: Annotated[NDArray[np.float64], Array(_BODIES)]
    speed: Annotated[NDArray[np.float64], Array(_BODIES)]
    to_position: Annotated[NDArray[np.float64], Array(_BODIES, _TERMS)]
    to_speed: Annotated[NDArray[np.float64], Array(_BODIES, _TERMS)]
    to_coil: Annotated[NDArray[np.float64], Array(_TERMS)]


_number_at = locator(_Number)


@helper
def _input(run: _Run, row: int) -> float:
    return run.sign * _number_at(run.inputs + 8 * min(max(row, run.first), run.end - 1)).value


@helper
def _after(
    terms: Values, position: float, speed: float, coil: float, inputs: tuple[float, float, float]
) -> float:
    driven = (
        terms[_OLDEST] * inputs[0]
        + terms[_MIDDLE] * inputs[1]
        + terms[_NEWEST] * inputs[2]
        + terms[_COIL] * coil
    )
    return float(driven + terms[_POSITION] * position + terms[_SPEED] * speed)


@helper
def _friction(run: _Run, speed: float, free_speed: float, speed_per_force: float) -> float:
    """Its mean over a step that would end at `free_speed` without it."""
    coulomb, stopping = run.coulomb, free_speed / speed_per_force
    way = math.copysign(1.0, speed if speed != 0.0 else stopping)
    ahead = free_speed - speed_per_force * way * coulomb
    if ahead * way > 0.0:
        return way * coulomb
    moving = (
        speed / (speed - ahead) if speed != 0.0 else 0.0
    )  # the share of the step before it comes to rest
    moving += run.tardiness * (1.0 - moving) if speed != 0.0 else 0.0
    return way * clamp(way * stopping, (2.0 * moving - 1.0) * coulomb, coulomb)


@helper
def _acceleration_of(run: _Run, body: int, force: float) -> float:
    return float(
        run.per_force * force
        - run.stiffness[body] * run.position[body]
        - run.damping[body] * run.speed[body]
    )


@helper
def _sensed_position(run: _Run) -> float:
    total = 0.0
    for body in range(run.bodies):
        total += run.gains[body] * run.position[body] + run.leads[body] * run.speed[body]
    return total


@helper
def _sensed_speed(run: _Run, force: float) -> float:
    total = 0.0
    for body in range(run.bodies):
        total += run.gains[body] * run.speed[body] + run.leads[body] * _acceleration_of(
            run, body, force
        )
    return total


@helper
def _sensed_acceleration(run: _Run, force: float) -> float:
    """The leads sum to 0, so the force's own rate of change drops out."""
    total = 0.0
    for body in range(run.bodies):
        acceleration = _acceleration_of(run, body, force)
        jerk = -run.stiffness[body] * run.speed[body] - run.damping[body] * acceleration
        total += run.gains[body] * acceleration + run.leads[body] * jerk
    return total


@compiled
def _simulate(run: _Run) -> None:
    x, v, coil, friction = run.position[0], run.speed[0], _input(run, run.first), 0.0
    per_force = run.to_speed[0, _FORCE]
    estimated_load = 0.0
    pulling = 0.0
    last_force = coil - run.hold
    last_change = 0.0
    for row in range(run.first, run.end):
        hold = run.hold - _number_at(run.loads + 8 * row).value if run.loads else run.hold
        if run.times:
            hold += run.drift * _number_at(run.times + 8 * row).value
        force = coil - hold - friction
        change = force - last_force
        run.position[0] = x
        run.speed[0] = v
        if run.derivative == 0:
            sensed = _sensed_position(run) + run.compliance * force
        else:
            sensed = run.rate * (_sensed_speed(run, force) + run.compliance * change)
        error = _number_at(run.followed + 8 * row).value - sensed
        error = 0.0 if math.isnan(error) else error  # a sample that was missed

        late = row - run.delay
        inputs = _input(run, late - 1), _input(run, late), _input(run, late + 1)
        last_pulling = pulling
        last_friction = friction
        estimated_load += run.pull_load * error
        pulling = run.pull_force * error + estimated_load
        push = pulling - hold
        free_position = (
            _after(run.to_position[0], x, v, coil, inputs) + run.to_position[0, _FORCE] * push
        )
        free_speed = _after(run.to_speed[0], x, v, coil, inputs) + per_force * push
        friction = _friction(run, v, free_speed, per_force) if run.coulomb else 0.0

        residual = error
        if run.derivative == 2:
            present = coil - hold - (last_friction + friction) / 2
            bending = run.compliance * (change - last_change)
            sensed = run.rate**2 * (
                _sensed_acceleration(run, present) + run.per_force * last_pulling + bending
            )
            sensed += run.bias
            residual = _number_at(run.outputs + 8 * row).value - sensed
            residual = 0.0 if math.isnan(residual) else residual
        _number_at(run.errors + 8 * row).value = residual
        if run.forces:
            _number_at(run.forces + 8 * row).value = force
            _number_at(run.sensed + 8 * row).value = sensed
            _number_at(run.positions + 8 * row).value = x

        last_force = force
        last_change = change
        speed = free_speed - per_force * friction
        stuck = abs(speed) <= 1e-12 * abs(free_speed)
        x = x if stuck and v == 0.0 else free_position - run.to_position[0, _FORCE] * friction
        x, v = x + run.pull_position * error, 0.0 if stuck else speed
        for body in range(1, run.bodies):
            q, rate, load = run.position[body], run.speed[body], hold + friction
            run.position[body] = (
                _after(run.to_position[body], q, rate, coil, inputs)
                - run.to_position[body, _FORCE] * load
            )
            run.speed[body] = (
                _after(run.to_speed[body], q, rate, coil, inputs)
                - run.to_speed[body, _FORCE] * load
            )
        coil = _after(run.to_coil, 0.0, 0.0, coil, inputs)


@lru_cache(maxsize=64)  # most of a fit's trials change only values that these do not depend on
def _coefficients(
    bodies: tuple[tuple[float, float], ...], lag: float, held: bool, step: float, fraction: float
) -> Values:
    """A row for each body's position and speed, then the coil's. Positions are in units of force here.

    A body is its stiffness and its damping, over its mass.
    """
    coil, command, slope, force = range(2 * len(bodies), 2 * len(bodies) + 4)
    system = np.zeros((force + 1, force + 1))
    for index, (stiffness, damping) in enumerate(bodies):
        system[2 * index, 2 * index + 1] = 1
        system[2 * index + 1, [2 * index, 2 * index + 1, coil, force]] = (
            -stiffness * step**2,
            -damping * step,
            1,
            1,
        )
    quickness = step / max(lag, 1e-7 * step)
    system[coil, [coil, command]], system[command, slope] = (-quickness, quickness), 1
    early, late = expm(system * fraction), expm(system * (1 - fraction))
    early[[command, slope]] = 0  # each part of the step begins with a command of its own
    before = late @ early
    states, shares = (
        slice(coil + 1),
        (before[:, command], before[:, slope], late[:, command], late[:, slope]),
    )
    if held:
        inputs = [shares[0], shares[2], 0 * shares[2]]
    else:  # the first part runs from `fraction` of a step before the middle sample
        inputs = [
            fraction * shares[0] - shares[1],
            (1 - fraction) * shares[0] + shares[1] + shares[2] - shares[3],
            shares[3],
        ]
    rows = np.arange(coil + 1)
    own = [before[rows, rows // 2 * 2], before[rows, rows // 2 * 2 + 1]]
    return np.column_stack(
        [*own, before[states, coil], *(column[states] for column in inputs), before[states, force]]
    )


@dataclass(frozen=True)
class Recording:
    """Contiguous arrays. Where an output is NaN, the simulation runs free."""

    step: float  # s
    inputs: Values
    outputs: Values
    followed: Values  # the outputs, or for accelerations their integral
    measures: Measured
    starts: tuple[int, ...]  # the rows at which the simulation begins anew
    loads: Values | None = (
        None  # a known force beside the input's, which does not pass its delay and lag
    )
    times: Values | None = None  # s: for a drift


@dataclass(frozen=True)
class Trace:
    """A simulation's signals, a value a row."""

    errors: Values  # the recorded output less the simulated one
    forces: Values  # F
    outputs: Values
    positions: Values  # of the rigid body


def errors(candidate: Candidate, recording: Recording) -> Values:
    return _run(candidate, recording, None)


def trace(candidate: Candidate, recording: Recording) -> Trace:
    signals = np.empty((3, len(recording.inputs)))
    return Trace(_run(candidate, recording, signals), *signals)


def _run(candidate: Candidate, recording: Recording, signals: Values | None) -> Values:
    step = recording.step
    inputs = recording.inputs
    whole, fraction = divmod(candidate["delay"] / step, 1)
    bodies = [
        (candidate["stiffness"] / candidate["mass"], candidate["damping"] / candidate["mass"])
    ]
    bodies += [(w * w, 2 * ratio * w) for w, ratio, _ in map(candidate.mode, candidate.modes)]
    terms = _coefficients(tuple(bodies), candidate["lag"], candidate.held, step, fraction).copy()
    found = np.empty(len(inputs))
    per_force, modes, pull = step * step / candidate["mass"], candidate.modes, candidate.pull * step
    terms[:-1, _COIL:] *= per_force
    run = _Run(
        inputs=inputs.ctypes.data, errors=found.ctypes.data, delay=int(whole), per_force=per_force
    )
    run.outputs = recording.outputs.ctypes.data
    run.followed = recording.followed.ctypes.data
    if recording.loads is not None:
        run.loads = recording.loads.ctypes.data
    if recording.times is not None and candidate["drift"]:
        run.times = recording.times.ctypes.data
        run.drift = candidate["drift"]
    if signals is not None:
        run.forces, run.sensed, run.positions = (row.ctypes.data for row in signals)
    run.derivative = int(recording.measures)
    run.rate = 1 / step
    run.bias = candidate["bias"]
    run.bodies, run.sign = 1 + len(modes), candidate.sign
    run.hold, run.coulomb, run.compliance = (
        candidate["hold"],
        candidate["coulomb"],
        candidate["compliance"],
    )
    run.tardiness = candidate["tardiness"]
    if recording.measures is Measured.POSITION:
        run.pull_position = 2 * PULL_DAMPING * pull
        run.pull_force = pull * pull / per_force
    else:
        run.pull_force = pull * step / per_force
    run.pull_load = candidate.load_pull * pull * run.pull_force
    run.stiffness[: run.bodies] = [stiffness * step**2 for stiffness, _ in bodies]
    run.damping[: run.bodies] = [damping * step for _, damping in bodies]
    run.to_position[: run.bodies], run.to_speed[: run.bodies], run.to_coil = (
        terms[:-1:2],
        terms[1::2],
        terms[-1],
    )
    run.gains[: run.bodies] = [1.0, *(candidate[f"gain{number}"] for number in modes)]
    leads = [candidate.lead(number) / step for number in modes]
    run.leads[: run.bodies] = [-sum(leads), *leads]
    for run.first, run.end in pairwise([*recording.starts, len(inputs)]):
        force = candidate.sign * inputs[run.first] - candidate["hold"]
        bends = [
            candidate[f"bend{n}"] + force / (candidate["mass"] * candidate[f"frequency{n}"] ** 2)
            for n in modes
        ]
        run.position[1 : run.bodies], run.speed[1 : run.bodies] = (
            bends,
            [step * candidate[f"swing{n}"] for n in modes],
        )
        beside = run.gains[1 : run.bodies] @ run.position[1 : run.bodies] + run.compliance * force
        first_followed = np.nan_to_num(recording.followed[run.first])
        if recording.measures is Measured.POSITION:
            run.position[0] = first_followed + candidate["start"] - beside
            run.speed[0] = step * candidate["speed"]
        else:  # the position is counted from where it starts
            run.position[0] = 0.0
            run.speed[0] = step * (first_followed + candidate["speed"])
        _simulate(run)
    return found


def sensitivity(candidate: Candidate, measures: Measured, s: Any) -> tuple[Any, Any]:
    """The numerator and denominator of the share of a difference in the output that the pull leaves in the error.

    `s` is the Laplace variable: values, or a polynomial.
    """
    pull = candidate.pull
    rate = candidate["damping"] / candidate["mass"]
    plant = s * s + s * rate + candidate["stiffness"] / candidate["mass"]
    if measures is not Measured.POSITION:
        return plant, plant + pull * (s + candidate.load_pull * pull)
    pulled = plant + 2 * PULL_DAMPING * pull * (s + rate) + pull * pull
    if not candidate.load_pull:
        return plant, pulled
    return s * plant, s * pulled + candidate.load_pull * pull**3
