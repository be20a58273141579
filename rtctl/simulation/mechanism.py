"""A carriage with a spring, modes, or friction beyond Coulomb's.

Carriage and modes take exact steps. Only friction makes it divide a step, and is held over each part.
"""

import math
from typing import Annotated, Any

from rtctl.contract import Plant, Record, clamp, compiled, helper
from rtctl.contract.mechanics import MOST_MODES
from rtctl.jit.record import Stored, dtype_of, memory_of
from rtctl.simulation.body import Response, after_step, flushed, responses
from rtctl.simulation.friction import (
    Contact,
    breakaway_rate,
    bristle_step,
    bristles_rate,
    contact_of,
    dry_step,
)

_RESOLVED = 0.1  # a substep, times the fastest rate that friction meets
_SHORTEST, _LONGEST = (
    1e-5,
    2e-4,
)  # s, of a substep. The first bounds the work, which a HIL bench must do in time


class Body(Record):
    """The carriage, or a mode."""

    position: float
    speed: float
    stiffness: float
    gain: float
    to_position: Response
    to_speed: Response


class Mechanism(Record):
    # Set before each step.
    command: float
    older_command: float
    force: float  # the load less the weight
    jammed: int
    # What the sensor sees, after it.
    position: float
    speed: float

    coil: float
    to_coil: Response
    substeps: int
    arrival: int  # the substep in which the newer command comes through the delay
    relaxed: float
    lowest: float
    highest: float
    carriage: Body
    contact: Contact
    mode_count: int
    modes: Annotated[Any, Stored(dtype_of(Body), length=MOST_MODES)]


def build(plant: Plant, step: float, fraction: float) -> Mechanism:
    """The older command acts for that `fraction` of each step."""
    contact, mass = contact_of(plant), plant.mass
    substeps = _substeps(plant, contact, step)
    arrival, fraction = divmod(fraction * substeps, 1)
    step /= substeps

    def body(damping: float, stiffness: float, gain: float) -> Body:
        position, speed, _ = responses(plant, damping, stiffness, step, fraction)
        return Body(stiffness=stiffness, gain=gain, to_position=position, to_speed=speed)

    carriage = body(plant.damping, plant.stiffness, 1.0)
    contact.step = step
    contact.travel_per_newton, contact.speed_per_newton = (
        carriage.to_position.force,
        carriage.to_speed.force,
    )
    # From the midpoint rule, which is accurate, to backward Euler, which does not ring.
    contact.lead = 0.5 * step * (1 - 1 / max(1.0, bristles_rate(contact, mass) * step))
    mechanism = Mechanism(
        to_coil=responses(plant, plant.damping, 0.0, step, fraction)[2],
        substeps=substeps,
        arrival=int(arrival),
        relaxed=plant.relaxed_position,
        lowest=plant.stroke[0],
        highest=plant.stroke[1],
        carriage=carriage,
        contact=contact,
        mode_count=len(plant.modes),
    )
    for index, mode in enumerate(plant.modes):
        own = body(
            2 * mode.damping_ratio * mode.frequency * mass, mode.frequency**2 * mass, mode.gain
        )
        mechanism.modes[index] = memory_of(own)[0]
    return mechanism


def _substeps(plant: Plant, contact: Contact, step: float) -> int:
    if not contact.static:
        return 1
    rates = [bristles_rate(contact, plant.mass), breakaway_rate(contact, plant.mass), 1 / plant.tau]
    rates += [math.sqrt(plant.stiffness / plant.mass), _RESOLVED / _LONGEST]
    return max(1, math.ceil(step / max(_RESOLVED / max(rates), _SHORTEST) - 1e-9))


def spring_force(mechanism: Mechanism) -> float:
    return mechanism.carriage.stiffness * (mechanism.carriage.position - mechanism.relaxed)


def put_at_rest(mechanism: Mechanism, position: float, weight: float) -> None:
    """The unpowered carriage lies there, and its modes do not ring."""
    mechanism.carriage.position = position
    spring = spring_force(mechanism)
    push = -weight - spring
    on_stop = position <= mechanism.lowest if push < 0 else position >= mechanism.highest
    mechanism.position = position + _bend(
        mechanism, spring if on_stop or abs(push) <= mechanism.contact.static else -weight
    )


def put_in_motion(
    mechanism: Mechanism, position: float, speed: float, output: float, push: float
) -> None:
    """The sensor sees this, and `push` is the force beyond weight and spring. Modes and bristles have settled."""
    carriage, contact = mechanism.carriage, mechanism.contact
    mechanism.coil, contact.force = output, clamp(push, -contact.coulomb, contact.coulomb)
    contact.deflection = contact.force / contact.stiffness if contact.stiffness else 0.0
    carriage.position, carriage.speed = position, speed
    for _ in range(
        3
    ):  # the spring's force depends a little on how far the modes are bent, and they on it
        carriage.position = position - _bend(
            mechanism, spring_force(mechanism) + push - contact.force
        )


def _bend(mechanism: Mechanism, force: float) -> float:
    """Settles the modes under a steady force, and gives what they add to the position."""
    modes = mechanism.modes[: mechanism.mode_count]
    modes["position"], modes["speed"] = force / modes["stiffness"], 0.0
    return float((modes["gain"] * modes["position"]).sum())


@helper
def _step(
    body: Body, coil: float, command: float, older: float, force: float
) -> tuple[float, float]:
    travel = after_step(body.to_position, body.speed, coil, command, older, force)
    return travel, after_step(body.to_speed, body.speed, coil, command, older, force)


@helper
def _move_carriage(mechanism: Mechanism, command: float, older: float, force: float) -> bool:
    """False if a jam, a stop or friction holds it throughout."""
    carriage, contact = mechanism.carriage, mechanism.contact
    if mechanism.jammed:
        carriage.speed = 0.0
        return False
    travel, speed = _step(carriage, mechanism.coil, command, older, force)
    deflection = contact.deflection
    if contact.stiffness > 0.0:
        travel, speed = bristle_step(contact, carriage.speed, travel, speed)
    elif contact.static > 0.0:
        travel, speed = dry_step(contact, carriage.speed, travel, speed)
    before, position = carriage.position, flushed(carriage.position + travel)
    if position <= mechanism.lowest:
        position, speed = mechanism.lowest, max(speed, 0.0)
    elif position >= mechanism.highest:
        position, speed = mechanism.highest, min(speed, 0.0)
    held = position == before and speed == 0.0 and carriage.speed == 0.0
    if held:
        contact.deflection = deflection
    carriage.position, carriage.speed = position, flushed(speed)
    return not held


@compiled
def advance(mechanism: Mechanism) -> None:
    carriage = mechanism.carriage
    for substep in range(mechanism.substeps):
        command = mechanism.command if substep >= mechanism.arrival else mechanism.older_command
        older = mechanism.command if substep > mechanism.arrival else mechanism.older_command
        spring = carriage.stiffness * (carriage.position - mechanism.relaxed)
        moves = _move_carriage(mechanism, command, older, mechanism.force - spring)
        # Whatever holds the carriage takes all of the force, but for that on the spring.
        driven, force = (1.0, mechanism.force - mechanism.contact.force) if moves else (0.0, spring)
        for index in range(mechanism.mode_count):
            mode = mechanism.modes[index]
            net = force - mode.stiffness * mode.position
            travel, speed = _step(
                mode, driven * mechanism.coil, driven * command, driven * older, net
            )
            mode.position, mode.speed = flushed(mode.position + travel), flushed(speed)
        mechanism.coil = flushed(
            after_step(mechanism.to_coil, 0.0, mechanism.coil, command, older, 0.0)
        )

    mechanism.position, mechanism.speed = carriage.position, carriage.speed
    for index in range(mechanism.mode_count):
        mode = mechanism.modes[index]
        mechanism.position += mode.gain * mode.position
        mechanism.speed += mode.gain * mode.speed
