"""A Furuta pendulum with the figures of Quanser's QUBE-Servo 2. See docs/rigs.md.

A motor turns a horizontal arm, at whose end a uniform rod swings freely. The rod's tilt is 0 when
it stands upright.
"""

from math import cos, sin
from typing import Annotated

from rtctl.contract import Metres, Record, Unit, Volts, dynamics

Angle = Annotated[float, Unit("rad")]
Mass = Annotated[float, Unit("kg")]
Damping = Annotated[float, Unit("N m s/rad")]
Speed = Annotated[float, Unit("rad/s")]


class Parameters(Record):
    resistance: Annotated[float, Unit("ohm")] = 8.4
    torque_constant: Annotated[float, Unit("N m/A")] = 0.042
    arm_mass: Mass = 0.095
    arm_length: Metres = 0.085
    arm_damping: Damping = 2.7e-4  # sources give up to 1.5e-3
    rod_mass: Mass = 0.024
    rod_length: Metres = 0.129
    rod_damping: Damping = 5e-5
    gravity: Annotated[float, Unit("m/s^2")] = 9.81


class State(Record):
    arm: Angle
    tilt: Angle
    arm_speed: Speed
    tilt_speed: Speed


class Inputs(Record):
    arm: Volts


class Outputs(Record):
    arm: Angle
    tilt: Angle


@dynamics(Parameters, State, Inputs, Outputs)
def pendulum(p, state, inputs, rate, outputs):
    s, c = sin(state.tilt), cos(state.tilt)
    arm_speed, tilt_speed = state.arm_speed, state.tilt_speed
    rod = p.rod_mass * p.rod_length**2 / 3  # inertia about its hinge
    arm = (p.arm_mass / 12 + p.rod_mass) * p.arm_length**2 + rod * s * s
    moment = p.rod_mass * p.rod_length / 2
    coupling = moment * p.arm_length
    motor = p.torque_constant * (inputs.arm - p.torque_constant * arm_speed) / p.resistance

    # Lagrange's equations:
    # [[arm, -coupling c], [-coupling c, rod]] × accelerations = [on_arm, on_rod].
    on_arm = (
        motor
        - p.arm_damping * arm_speed
        - (2 * rod * c * arm_speed + coupling * tilt_speed) * s * tilt_speed
    )
    on_rod = (moment * p.gravity + rod * c * arm_speed**2) * s - p.rod_damping * tilt_speed
    determinant = arm * rod - (coupling * c) ** 2

    rate.arm, rate.tilt = arm_speed, tilt_speed
    rate.arm_speed = (rod * on_arm + coupling * c * on_rod) / determinant
    rate.tilt_speed = (coupling * c * on_arm + arm * on_rod) / determinant
    outputs.arm, outputs.tilt = state.arm, state.tilt
