"""The carriage and its coil: an exact zero-order hold, then friction and end stops."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from rtctl.contract import Plant, Record, helper
from rtctl.contract.record import Stored

_LINE = 4096  # a power of two, above the longest delay in steps


class Response(Record):
    """How one state, a step later, depends on the states and inputs now."""

    speed: float
    coil: float
    command: float
    older_command: float  # a delay that ends inside a step splits it between two commands
    force: float


class Motion(Record):
    position: float
    speed: float
    coil: float  # the output, after its lag
    load: float  # N, upwards
    to_position: Response
    to_speed: Response
    to_coil: Response
    newtons_per_volt: float
    weight: float
    friction: float
    lowest: float
    highest: float
    delay: int
    steps: int
    line: Annotated[NDArray[np.float64], Stored(length=_LINE)]


def at_rest(plant: Plant, start: float, step: float, delay: float) -> Motion:
    """The unpowered plant, lying at `start`. It advances by `step` seconds, with `delay` in steps."""
    lag = 1 / max(plant.coil_time_constant, 1e-9)
    system = np.zeros((5, 5))  # position, speed, coil; command, force
    system[0, 1] = 1
    system[1, [1, 2, 4]] = np.array([-plant.damping, plant.newtons_per_volt, 1]) / plant.mass
    system[2, [2, 3]] = -lag, lag
    whole, fraction = divmod(delay, 1)
    if whole + 2 > _LINE:
        raise ValueError(f"a delay of {delay:g} steps does not fit the delay line")
    full = expm(system * step)
    newer = expm(system * step * (1 - fraction))[:, 3]
    position, speed, coil = (
        Response(speed=row[1], coil=row[2], command=new, older_command=row[3] - new, force=row[4])
        for row, new in zip(full[:3], newer, strict=False)
    )
    return Motion(
        position=start,
        to_position=position,
        to_speed=speed,
        to_coil=coil,
        newtons_per_volt=plant.newtons_per_volt,
        weight=plant.hold * plant.newtons_per_volt,
        friction=plant.friction,
        lowest=plant.stroke[0],
        highest=plant.stroke[1],
        delay=int(whole),
    )


@helper
def _next(response: Response, motion: Motion, command: float, older: float, force: float) -> float:
    inputs = response.command * command + response.older_command * older + response.force * force
    return response.speed * motion.speed + response.coil * motion.coil + inputs


@helper
def advance(motion: Motion, volts: float) -> None:
    """One step, with `volts` entering the delay line."""
    motion.line[motion.steps & (_LINE - 1)] = volts
    command = motion.line[(motion.steps - motion.delay) & (_LINE - 1)]
    older = motion.line[(motion.steps - motion.delay - 1) & (_LINE - 1)]
    motion.steps += 1

    force = motion.load - motion.weight
    push = motion.newtons_per_volt * motion.coil + force
    direction = 0.0
    if motion.friction > 0.0:
        direction = math.copysign(1.0, motion.speed if motion.speed != 0.0 else push)
        force -= motion.friction * direction
    travel = _next(motion.to_position, motion, command, older, force)
    speed = _next(motion.to_speed, motion, command, older, force)
    coil = _next(motion.to_coil, motion, command, older, 0.0)
    if motion.friction > 0.0 and abs(push) <= motion.friction:
        if motion.speed == 0.0:
            travel = speed = 0.0
        elif speed * direction < 0.0:
            speed = 0.0

    motion.position += travel
    motion.speed = speed
    motion.coil = coil if abs(coil) > 1e-200 else 0.0  # subnormal numbers are slow
    if motion.position <= motion.lowest:
        motion.position, motion.speed = motion.lowest, max(speed, 0.0)
    elif motion.position >= motion.highest:
        motion.position, motion.speed = motion.highest, min(speed, 0.0)
