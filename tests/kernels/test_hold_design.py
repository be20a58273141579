"""The hold PID's gains, judged with python-control."""

from itertools import product

import control
import numpy as np
import pytest

from rtctl.linear.hold_design import design_feedback
from tests.analysis.pid_loops import (
    HOLD_DERIVATIVE,
    NO_FILTER,
    RATE,
    Loops,
    hold_controller_of,
    hold_filter_of,
    plant_with,
)

MAX_SENSITIVITY = 2.0
BANDWIDTH = 25.0  # rad/s: the hold PID aims no higher
RESONANT = {
    "spring": {"damping": 2.0, "stiffness": 4000.0},
    "stiff spring behind a delay": {"damping": 10.0, "stiffness": 4e5, "delay": 10},
    "non-collocated mode": {"mode": (150, 0.01, -1.0)},
    "collocated mode behind a delay": {"mode": (250, 0.005, 1.0), "delay": 20},
}


def designed(plant, sensor_step=0.0, output_limit=10.0):
    return design_feedback(plant, RATE, sensor_step, output_limit)


def perturbed(damping=20.0, stiffness=0.0, mode=None, delay=1):
    """Mass, spring and mode a quarter off either way, with 70 % of the damping."""
    factors = (0.75, 1 / 0.75)
    modes = [None]
    if mode:
        frequency, ratio, gain = mode
        modes = [(factor * frequency, 0.7 * ratio, gain) for factor in (*factors, 1)]
    springs = {factor * stiffness for factor in factors}
    return [
        plant_with(mass=mass, damping=0.7 * damping, stiffness=spring, mode=detuned, delay=delay)
        for mass, spring, detuned in product(factors, springs, modes)
    ]


@pytest.mark.parametrize("damping", [0.0, 20.0, 500.0])
def test_a_rigid_axis_gets_a_double_pole_at_the_bandwidth(damping):
    feedback = designed(plant_with(damping=damping))
    s = control.tf("s")
    ideal_loop = (feedback.kp + feedback.ki / s + feedback.kd * s) * 10 / (s**2 + damping * s)
    slowest = sorted(control.feedback(ideal_loop).poles(), key=abs)[:2]
    assert slowest == pytest.approx([-BANDWIDTH, -BANDWIDTH], rel=1e-3)


@pytest.mark.parametrize("keys", [{}, {"damping": 0.0}, {"damping": 0.0, "delay": 60}], ids=str)
def test_a_rigid_axis_keeps_its_margins_with_a_wrong_mass(keys):
    controller = hold_controller_of(designed(plant_with(**keys)))
    assert Loops(perturbed(**keys)).sensitivity_peak(controller) <= MAX_SENSITIVITY


def test_one_step_of_a_coarse_sensor_takes_nearly_half_of_the_output_and_no_more():
    sensor_step = 1e-3
    output_limit = 5.0
    controller = hold_controller_of(designed(plant_with(), sensor_step, output_limit))
    kick = sensor_step * control.step_response(controller, np.arange(20) / RATE).outputs.max()
    assert 0.4 * output_limit < kick < 0.52 * output_limit


@pytest.mark.parametrize("keys", RESONANT.values(), ids=RESONANT)
def test_a_resonant_axis_is_held_robustly_and_not_needlessly_softly(keys):
    plant = plant_with(**keys)
    feedback = designed(plant)
    loops = Loops(perturbed(**keys))
    assert loops.sensitivity_peak(hold_controller_of(feedback)) <= 1.02 * MAX_SENSITIVITY

    resonance = keys["mode"][0] if "mode" in keys else np.sqrt(keys["stiffness"])
    filters = [NO_FILTER, hold_filter_of(resonance, 1), hold_filter_of(resonance / 3, 0)]
    ki_at_the_bandwidth = BANDWIDTH * (plant.stiffness + plant.mass * BANDWIDTH**2) / 10
    kis = ki_at_the_bandwidth * np.geomspace(1e-3, 1, 20)
    kps = [0, *np.geomspace(5, 200, 7)]
    kds = [0, *np.geomspace(0.2, 6, 6)]
    _, best_ki, _ = next(loops.admissible(kps, kis, kds, HOLD_DERIVATIVE, filters, MAX_SENSITIVITY))
    assert feedback.ki > best_ki / 2
