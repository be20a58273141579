"""The friction laws of a simulated carriage. Each gives one force that is held over a substep.

    sliding   g(v) = coulomb + (static - coulomb) exp(-(v / stribeck_speed)²)
    dry       friction = g(v) sign(v) in motion, and up to `static` at rest
    LuGre     friction = stiffness z + damping z',  with z' = v - stiffness |v| z / g(v)

The carriage's substep is linear in the force: each newton takes `travel_per_newton` off its travel
and `speed_per_newton` off its speed. So the Stribeck and LuGre steps solve for the force
implicitly, which is stable however stiff the contact is.
"""

import math
from enum import IntEnum

from rtctl.contract import Plant, Record, helper
from rtctl.contract.mechanics import Friction
from rtctl.jit.compiler import cold_helper
from rtctl.simulation.converters import flush_to_zero

_STRIBECK_RANGE = 6.0  # in Stribeck speeds: beyond it, the exponential is below 3e-16
_SMALL_SLIP = 1e-5  # below it, a series replaces a difference that would cancel
_FORCE_TOLERANCE = 1e-10  # of the static friction
_MAX_ITERATIONS = 60  # bounds a tick's work


class FrictionLaw(IntEnum):
    """How the force is found. It follows from the plant's values, however a file spells them."""

    # Constant friction on a rigid mass with no spring. The force follows from the state at the
    # step's start, which is cheapest, and places a breakaway or a stop to within one step. No
    # friction at all is this law too, so that a sweep from 0 N upwards is one path for the lanes.
    COULOMB = 0
    # Any other dry friction, with a flat curve too: a spring or a mode needs the stop's instant.
    STRIBECK = 1
    LUGRE = 2


class Contact(Record):
    """The parameters and the state of an axis's friction, in SI units."""

    law: FrictionLaw
    coulomb: float
    force: float  # of the latest substep. Positive against a positive speed
    deflection: float  # z, of the bristles
    static: float
    stribeck_speed: float
    stiffness: float  # of the bristles
    damping: float
    lead: float  # s by which the bristles run ahead, which damps what is too fast for the substep
    step: float  # s, of a substep
    travel_per_newton: float
    speed_per_newton: float


def build_contact(plant: Plant) -> Contact:
    """Returns the plant's friction, without the fields that depend on the substep."""
    contact = Contact(coulomb=plant.coulomb, static=plant.breakaway, stribeck_speed=math.inf)
    if isinstance(plant.friction, Friction):
        contact.stribeck_speed = plant.friction.stribeck_speed or math.inf
        contact.stiffness = plant.friction.stiffness or 0.0
        contact.damping = plant.friction.damping or 0.0

    is_rigid = not plant.stiffness and not plant.modes
    if contact.stiffness:
        contact.law = FrictionLaw.LUGRE
    elif plant.breakaway > plant.coulomb or (plant.coulomb and not is_rigid):
        contact.law = FrictionLaw.STRIBECK
    else:
        contact.law = FrictionLaw.COULOMB
    return contact


def bristle_rate(contact: Contact, mass: float) -> float:
    """Returns the fastest pole of a carriage that sits on its bristles, roughly, in 1/s."""
    return max(math.sqrt(contact.stiffness / mass), contact.damping / mass)


def breakaway_rate(contact: Contact, mass: float) -> float:
    """Returns the rate at which a carriage runs away down the Stribeck curve, in 1/s."""
    return (contact.static - contact.coulomb) / (mass * contact.stribeck_speed)


@helper
def coulomb_force(contact: Contact, speed: float, driving_force: float) -> float:
    """Returns the sliding friction against the motion, or from rest against the driving force."""
    return math.copysign(contact.coulomb, speed if speed != 0.0 else driving_force)


@helper
def coulomb_step(
    contact: Contact, speed: float, driving_force: float, travel: float, new_speed: float
) -> tuple[float, float]:
    """Corrects the travel and the new speed of a sliding step, where the carriage sticks."""
    if abs(driving_force) <= contact.coulomb:
        if speed == 0.0:
            return 0.0, 0.0
        if new_speed * math.copysign(1.0, speed) < 0.0:
            return travel, 0.0
    return travel, new_speed


@helper
def _stribeck_curve(contact: Contact, speed: float) -> float:
    """Returns g(v), the magnitude of the friction while sliding."""
    ratio = speed / contact.stribeck_speed
    if abs(ratio) > _STRIBECK_RANGE:
        return contact.coulomb
    return contact.coulomb + (contact.static - contact.coulomb) * math.exp(-ratio * ratio)


@helper
def _subtract_force(
    contact: Contact, free_travel: float, free_speed: float, force: float
) -> tuple[float, float]:
    travel = free_travel - contact.travel_per_newton * force
    speed = free_speed - contact.speed_per_newton * force
    return travel, speed


@cold_helper
def stribeck_step(
    contact: Contact, speed: float, free_travel: float, free_speed: float
) -> tuple[float, float]:
    """Returns the travel and the new speed under dry friction, and sets `contact.force`.

    `speed` is that at the start. `free_travel` and `free_speed` are the result without friction.
    """
    stopping_force = free_speed / contact.speed_per_newton  # would end the substep at rest
    direction = math.copysign(1.0, speed if speed != 0.0 else stopping_force)
    sliding_loss = contact.speed_per_newton * direction * _stribeck_curve(contact, speed)
    predicted_speed = free_speed - sliding_loss
    if predicted_speed * direction > 0.0:
        contact.force = direction * _stribeck_curve(contact, 0.5 * (speed + predicted_speed))
        return _subtract_force(contact, free_travel, free_speed, contact.force)

    # The carriage is at rest for part of the substep at least. Then it sticks, or turns back.
    moving_fraction = 0.0
    if speed != 0.0:
        moving_fraction = speed / (speed - predicted_speed)
    while_moving = moving_fraction * _stribeck_curve(contact, 0.5 * speed)
    reversing_force = while_moving - (1.0 - moving_fraction) * contact.static
    if stopping_force * direction >= reversing_force:
        contact.force = stopping_force
        return 0.5 * speed * moving_fraction * contact.step, 0.0
    contact.force = direction * reversing_force
    return _subtract_force(contact, free_travel, free_speed, contact.force)


@helper
def _bristle_response(contact: Contact, travel: float) -> tuple[float, float]:
    """Returns the bristles' mean force and new deflection. Both are exact at a steady speed.

    The deflection then approaches its steady value g(v)/stiffness exponentially with the travel.
    """
    sliding_force = _stribeck_curve(contact, travel / contact.step)
    gap = math.copysign(sliding_force / contact.stiffness, travel) - contact.deflection
    slip = contact.stiffness * abs(travel) / sliding_force
    closed_fraction = -math.expm1(-slip)
    mean_closed_fraction = 0.5 * slip
    if slip > _SMALL_SLIP:
        mean_closed_fraction = 1.0 - closed_fraction / slip
    elastic_force = contact.stiffness * (contact.deflection + gap * mean_closed_fraction)
    damping_force = contact.damping * gap * closed_fraction / contact.step
    return elastic_force + damping_force, contact.deflection + gap * closed_fraction


@cold_helper
def lugre_step(
    contact: Contact, speed: float, free_travel: float, free_speed: float
) -> tuple[float, float]:
    """As `stribeck_step`, under LuGre friction. It also sets `contact.deflection`.

    It seeks the force at which the resulting travel makes the bristles give that same force. From
    the previous force it takes doubling strides until the root is bracketed, and then narrows the
    bracket by regula falsi with the Illinois rule.
    """
    free_bristle_travel = free_travel + contact.lead * (free_speed - speed)
    compliance = contact.travel_per_newton + contact.lead * contact.speed_per_newton
    tolerance = _FORCE_TOLERANCE * contact.static
    guess = contact.force
    force = guess  # the latest guess that was evaluated
    residual = 0.0
    deflection = contact.deflection
    bracketed = False
    far_force = 0.0  # the other end of the bracket
    far_residual = 0.0
    for iteration in range(_MAX_ITERATIONS):
        bristle_travel = free_bristle_travel - compliance * guess
        bristle_force, deflection = _bristle_response(contact, bristle_travel)
        new_residual = bristle_force - guess
        if new_residual * residual < 0.0:
            far_force = force
            far_residual = residual
            bracketed = True
        else:
            far_residual *= 0.5
        force = guess
        residual = new_residual

        if abs(residual) <= tolerance or (bracketed and abs(force - far_force) <= tolerance):
            break
        if bracketed:
            guess += (far_force - force) * residual / (residual - far_residual)
        else:
            guess += residual * (1 << iteration)
    contact.force = flush_to_zero(force)
    contact.deflection = flush_to_zero(deflection)
    return _subtract_force(contact, free_travel, free_speed, force)
