"""The carriage and its coil: an exact zero-order hold, then Coulomb friction and end stops.

A plant with more than that is a `Mechanism`. It is called by address, so a rig without one does not compile it.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Plant, Record, helper
from rtctl.contract.mechanics import Friction
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import Stored
from rtctl.simulation import mechanism
from rtctl.simulation.body import Response, after_step, flushed, responses
from rtctl.simulation.mechanism import Mechanism

_LINE = 4096  # a power of two, above the longest delay in steps


class Motion(Record):
    position: float
    speed: float
    coil: float  # the output, after its lag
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
    advance_mechanism: int  # an address, or 0 without a mechanism
    line: Annotated[NDArray[np.float64], Stored(length=_LINE)]
    result: int  # for that call
    exception: int
    mechanism: Mechanism


def at_rest(plant: Plant, start: float, step: float, delay: float) -> Motion:
    """The unpowered plant, lying at `start`. It advances by `step` seconds, with `delay` in steps."""
    whole, fraction = divmod(delay, 1)
    if whole + 2 > _LINE:
        raise ValueError(f"a delay of {delay:g} steps does not fit the delay line")
    motion = Motion(
        position=start,
        newtons_per_volt=plant.newtons_per_volt,
        weight=plant.hold * plant.newtons_per_volt,
        friction=plant.coulomb,
        lowest=plant.stroke[0],
        highest=plant.stroke[1],
        delay=int(whole),
    )
    if plant.stiffness or plant.modes or isinstance(plant.friction, Friction):
        motion.mechanism, motion.advance_mechanism = (
            mechanism.build(plant, step, fraction),
            mechanism.advance.entry,
        )
        mechanism.put_at_rest(motion.mechanism, start, motion.weight)
        motion.position = motion.mechanism.position
    else:
        motion.to_position, motion.to_speed, motion.to_coil = responses(
            plant, plant.damping, 0.0, step, fraction
        )
    return motion


def resume(motion: Motion, position: float, speed: float, output: float, load: float) -> None:
    """`load` is the output that would hold it still there. What the spring does not take of that is its weight."""
    motion.position, motion.speed, motion.weight = position, speed, load * motion.newtons_per_volt
    motion.coil = motion.line[:] = output
    if motion.advance_mechanism:
        mechanism.put_in_motion(
            motion.mechanism, position, speed, output, (output - load) * motion.newtons_per_volt
        )
        motion.weight -= mechanism.spring_force(motion.mechanism)


@helper
def advance(motion: Motion, volts: float, load: float, jammed: bool) -> None:
    """One step, with `volts` entering the delay line, and `load` in newtons, upwards."""
    motion.line[motion.steps & (_LINE - 1)] = volts
    command = motion.line[(motion.steps - motion.delay) & (_LINE - 1)]
    older = motion.line[(motion.steps - motion.delay - 1) & (_LINE - 1)]
    motion.steps += 1
    if motion.advance_mechanism:
        _move_mechanism(motion, command, older, load - motion.weight, jammed)
        return
    before = motion.position
    _move_carriage(motion, command, older, load - motion.weight)
    if jammed:
        motion.position, motion.speed = before, 0.0


@helper
def _move_mechanism(
    motion: Motion, command: float, older: float, force: float, jammed: bool
) -> None:
    own = motion.mechanism
    own.command, own.older_command, own.force, own.jammed = command, older, force, jammed
    call(
        motion.advance_mechanism,
        field_address(motion, "result"),
        field_address(motion, "exception"),
        own,
    )
    motion.position, motion.speed, motion.coil = own.position, own.speed, own.coil


@helper
def _move_carriage(motion: Motion, command: float, older: float, force: float) -> None:
    push = motion.newtons_per_volt * motion.coil + force
    direction = 0.0
    if motion.friction > 0.0:
        direction = math.copysign(1.0, motion.speed if motion.speed != 0.0 else push)
        force -= motion.friction * direction
    travel = after_step(motion.to_position, motion.speed, motion.coil, command, older, force)
    speed = after_step(motion.to_speed, motion.speed, motion.coil, command, older, force)
    coil = after_step(motion.to_coil, motion.speed, motion.coil, command, older, 0.0)
    if motion.friction > 0.0 and abs(push) <= motion.friction:
        if motion.speed == 0.0:
            travel = speed = 0.0
        elif speed * direction < 0.0:
            speed = 0.0

    motion.position += travel
    motion.speed = speed
    motion.coil = flushed(coil)
    if motion.position <= motion.lowest:
        motion.position, motion.speed = motion.lowest, max(speed, 0.0)
    elif motion.position >= motion.highest:
        motion.position, motion.speed = motion.highest, min(speed, 0.0)
