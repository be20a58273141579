"""The searches for a PID to a demand, and for the largest integral gain, judged with
python-control.
"""

import numpy as np
import pytest

from rtctl.analysis.measured_response import Response
from rtctl.design.pid_optimiser import Bounds, PidOptimiser
from rtctl.linear.loop_shaping import LoopShaper, Specification
from tests.analysis.pid_loops import NO_FILTER, RATE, Loops, controller_of, lowpass_of, plant_with
from tests.sampled_loop import margins_of, notch_of, pid_of

MAX_SENSITIVITY = 2.0
MAX_NOISE_GAIN = 2e4  # V/m
DEMAND = Specification(smax=1e-3, phase_margin=45)
ROUNDING = 1.01  # two frequency grids find slightly different peaks
PLANTS = {
    "rigid": {},
    "delay": {"delay": 5},
    "spring": {"damping": 2.0, "stiffness": 4000.0},
    "resonance": {"mode": (900, 0.01, -1.0)},
}


def detuned(keys):
    """The plant, and then those whose mode is 5 % off."""
    if "mode" not in keys:
        return [plant_with(**keys)]
    frequency, ratio, gain = keys["mode"]
    return [
        plant_with(**keys | {"mode": (factor * frequency, ratio, gain)})
        for factor in (1, 0.95, 1.05)
    ]


def peak_compliance(loops, control_response):
    plant = loops.responses[0]
    return np.abs(plant / (1 + control_response * plant)).max()


@pytest.mark.parametrize("keys", PLANTS.values(), ids=PLANTS)
def test_a_shaped_pid_meets_the_demand_without_needless_gain(keys):
    plants = detuned(keys)
    loops = Loops(plants)
    pid = next(LoopShaper(plants[0], RATE, MAX_NOISE_GAIN).search(DEMAND))
    controller = controller_of(pid)
    response = loops.response_of(controller)
    phase_margin, *_ = margins_of(controller * loops.plants[0])
    assert loops.sensitivity_peak(controller) <= ROUNDING * MAX_SENSITIVITY
    assert phase_margin >= DEMAND.phase_margin / ROUNDING
    assert loops.noise_gain(response) <= ROUNDING * MAX_NOISE_GAIN
    assert DEMAND.smax / 2 < peak_compliance(loops, response) <= ROUNDING * DEMAND.smax


def test_a_shaped_pid_is_about_as_quiet_as_the_quietest_of_a_grid_even_without_a_noise_limit():
    plant = plant_with()
    loops = Loops([plant])
    pid = next(LoopShaper(plant, RATE, np.inf).search(DEMAND))

    def is_stiff(response):
        return peak_compliance(loops, response) <= DEMAND.smax

    gains = np.geomspace(1000, 2000, 5), [pid.ki], np.geomspace(10, 30, 8)
    rivals = [
        pid_of(*rival, 100)
        for rival in loops.admissible(*gains, 100, [NO_FILTER], MAX_SENSITIVITY, is_stiff)
    ]
    rivals.sort(key=lambda rival: loops.noise_gain(loops.response_of(rival)))
    quietest = next(
        rival for rival in rivals if margins_of(rival * loops.plants[0])[0] >= DEMAND.phase_margin
    )
    noise_gain = loops.noise_gain(loops.response_of(controller_of(pid)))
    assert noise_gain < 1.5 * loops.noise_gain(loops.response_of(quietest))


def test_shaping_meets_a_demand_near_the_best_of_a_grid_and_refuses_one_far_beyond():
    plant = plant_with(delay=10)
    loops = Loops([plant])
    shaper = LoopShaper(plant, RATE, np.inf)
    gains = np.geomspace(300, 1e4, 14), [1e4], np.geomspace(5, 60, 12)
    stiffest_kp = max(
        kp for kp, _, _ in loops.admissible(*gains, 1000, [NO_FILTER], MAX_SENSITIVITY)
    )
    assert list(shaper.search(Specification(smax=2 / stiffest_kp, phase_margin=41)))
    assert not list(shaper.search(Specification(smax=0.3 / stiffest_kp, phase_margin=41)))


def test_given_gains_get_a_low_derivative_cutoff_that_costs_little_phase_margin():
    plant = plant_with()
    sampled_plant = Loops([plant]).plants[0]
    pid = LoopShaper(plant, RATE, np.inf).choose_cutoff(1000, 1e4, 15, DEMAND)

    def phase_margin(hertz):
        return margins_of(
            controller_of(pid._replace(derivative_cutoff=2 * np.pi * hertz)) * sampled_plant
        )[0]

    assert (pid.kp, pid.ki, pid.kd) == (1000, 1e4, 15)
    hertz = pid.derivative_cutoff / (2 * np.pi)
    assert phase_margin(hertz / 3) < phase_margin(2000) - 1.5 < phase_margin(hertz)


@pytest.mark.parametrize("keys", PLANTS.values(), ids=PLANTS)
def test_the_optimised_pid_keeps_its_bounds_on_every_plant_and_beats_a_grid(keys):
    plants = [*detuned(keys), plant_with(**keys, mass=0.8)]
    loops = Loops(plants)
    pid = PidOptimiser(plants, [], RATE).optimise(Bounds(MAX_SENSITIVITY, MAX_NOISE_GAIN))
    controller = controller_of(pid)
    assert loops.sensitivity_peak(controller) <= ROUNDING * MAX_SENSITIVITY
    assert loops.noise_gain(loops.response_of(controller)) <= ROUNDING * MAX_NOISE_GAIN

    def is_quiet(response):
        return loops.noise_gain(response) <= MAX_NOISE_GAIN

    derivative_cutoff = 2000
    filters = [lowpass_of(300, 0.5)]
    if "mode" in keys:
        derivative_cutoff = 300
        filters = [lowpass_of(600, 0.7) * notch_of(keys["mode"][0] / (2 * np.pi), 0.02, 0.7)]
    gains = np.geomspace(700, 5000, 10), np.geomspace(3e4, 1e6, 20), np.geomspace(9, 36, 12)
    _, best_ki, _ = next(
        loops.admissible(*gains, derivative_cutoff, filters, MAX_SENSITIVITY, is_quiet)
    )
    assert pid.ki > best_ki


def test_the_optimiser_heeds_a_measured_response_that_the_model_lacks():
    """The rig has 30 % more gain than its model."""
    model = plant_with(delay=10)
    rig = Loops([plant_with(delay=10, mass=1 / 1.3, damping=20 / 1.3)])
    band = (rig.omega > 10) & (rig.omega < 3000)
    count = band.sum()
    measured = Response(
        rig.omega[band], rig.responses[0][band], np.full(count, 1e-3), np.ones(count)
    )
    bounds = Bounds(MAX_SENSITIVITY, 10 * MAX_NOISE_GAIN)
    informed = PidOptimiser([model], [measured], RATE).optimise(bounds)
    uninformed = PidOptimiser([model], [], RATE).optimise(bounds)
    assert rig.sensitivity_peak(controller_of(informed)) <= ROUNDING * MAX_SENSITIVITY
    assert rig.sensitivity_peak(controller_of(uninformed)) > 1.1 * MAX_SENSITIVITY
