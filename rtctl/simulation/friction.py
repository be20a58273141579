"""Stribeck's and LuGre's friction, as the one force that stands for it over a step.

The carriage's step is linear in that force, so the force can be solved for. That is stable however stiff the contact.
"""

import math

from rtctl.contract import Plant, Record, helper
from rtctl.contract.mechanics import Friction
from rtctl.simulation.body import flushed

_TOLERANCE = 1e-10  # of the static friction
_MOST_TRIALS = 60


class Contact(Record):
    coulomb: float
    static: float
    stribeck_speed: float
    stiffness: float  # of the bristles; 0 without them
    damping: float
    lead: float  # s by which the bristles run ahead of the carriage, which damps what is too fast for the step
    step: float
    travel_per_newton: float  # of the carriage, over a step
    speed_per_newton: float
    force: float  # the latest step's
    deflection: float  # of the bristles


def contact_of(plant: Plant) -> Contact:
    keys = (
        plant.friction
        if isinstance(plant.friction, Friction)
        else Friction.model_construct(coulomb=plant.friction)
    )
    return Contact(
        coulomb=keys.coulomb,
        static=keys.breakaway,
        stribeck_speed=keys.stribeck_speed or math.inf,
        stiffness=keys.stiffness or 0.0,
        damping=keys.damping or 0.0,
    )


def bristles_rate(contact: Contact, mass: float) -> float:
    """In 1/s: how fast a carriage moves on its bristles."""
    return max(math.sqrt(contact.stiffness / mass), contact.damping / mass)


def breakaway_rate(contact: Contact, mass: float) -> float:
    """In 1/s: how fast a carriage runs away down the Stribeck curve."""
    return (contact.static - contact.coulomb) / (mass * contact.stribeck_speed)


@helper
def _sliding(contact: Contact, speed: float) -> float:
    ratio = speed / contact.stribeck_speed
    if abs(ratio) > 6.0:
        return contact.coulomb
    return contact.coulomb + (contact.static - contact.coulomb) * math.exp(-ratio * ratio)


@helper
def dry_step(
    contact: Contact, speed: float, free_travel: float, free_speed: float
) -> tuple[float, float]:
    """The travel and the new speed, from what they would be without friction. Sets `contact.force`."""
    stopping = free_speed / contact.speed_per_newton  # the force that would end the step at rest
    direction = math.copysign(1.0, speed if speed != 0.0 else stopping)
    ahead = free_speed - contact.speed_per_newton * direction * _sliding(contact, speed)
    if ahead * direction > 0.0:
        force = direction * _sliding(contact, 0.5 * (speed + ahead))
    else:
        # It is at rest for part of the step at least, and then either stays or turns back.
        moving = speed / (speed - ahead) if speed != 0.0 else 0.0
        most = moving * _sliding(contact, 0.5 * speed) - (1.0 - moving) * contact.static
        if stopping * direction >= most:
            contact.force = stopping
            return 0.5 * speed * moving * contact.step, 0.0
        force = direction * most
    contact.force = force
    return (
        free_travel - contact.travel_per_newton * force,
        free_speed - contact.speed_per_newton * force,
    )


@helper
def _bristles(contact: Contact, travel: float) -> tuple[float, float]:
    """Their mean force and their new deflection: exact for a steady speed over the step."""
    level = _sliding(contact, travel / contact.step)
    gap = math.copysign(level / contact.stiffness, travel) - contact.deflection
    slip = contact.stiffness * abs(travel) / level
    closed = -math.expm1(-slip)
    closed_on_average = 1.0 - closed / slip if slip > 1e-5 else 0.5 * slip
    elastic = contact.stiffness * (contact.deflection + gap * closed_on_average)
    return (
        elastic + contact.damping * gap * closed / contact.step,
        contact.deflection + gap * closed,
    )


@helper
def bristle_step(
    contact: Contact, speed: float, free_travel: float, free_speed: float
) -> tuple[float, float]:
    """As `dry_step`. It walks from the last force until it has passed the right one; then the Illinois rule."""
    free = free_travel + contact.lead * (free_speed - speed)
    per_newton = contact.travel_per_newton + contact.lead * contact.speed_per_newton
    force, other, other_excess, bracketed = contact.force, 0.0, 0.0, False
    last, last_excess, deflection = force, 0.0, contact.deflection
    for trial in range(_MOST_TRIALS):
        answer, deflection = _bristles(contact, free - per_newton * force)
        excess = answer - force
        if excess * last_excess < 0.0:
            other, other_excess, bracketed = last, last_excess, True
        else:
            other_excess *= 0.5
        last, last_excess = force, excess
        if (
            min(abs(excess), abs(force - other) if bracketed else math.inf)
            <= _TOLERANCE * contact.static
        ):
            break
        if bracketed:
            force += (other - force) * excess / (excess - other_excess)
        else:
            force += excess * (1 << trial)
    contact.force, contact.deflection = flushed(last), flushed(deflection)
    return (
        free_travel - contact.travel_per_newton * last,
        free_speed - contact.speed_per_newton * last,
    )
