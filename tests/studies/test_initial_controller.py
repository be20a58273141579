"""The gains that autotune may start with, from a data sheet alone, judged with python-control."""

from itertools import product

import numpy as np
import pytest

from rtctl.commissioning.autotune.initial_controller import (
    clear_of_the_spring,
    gain_stabilising_feedbacks,
)
from tests.analysis.pid_loops import (
    HOLD_DERIVATIVE,
    RATE,
    Loops,
    hold_controller_of,
    hold_filter_of,
    plant_with,
)

MAX_SENSITIVITY = 3.5
MODE_DAMPING = 0.01
DATA_SHEETS = {
    "free": {"damping": 20.0, "stiffness": 0.0, "delay": 1},
    "spring behind a delay": {"damping": 10.0, "stiffness": 4000.0, "delay": 5},
}


def within_tolerance(damping, stiffness, delay):
    """Mass and spring are off by up to a factor of 2, and the damping by 5."""
    springs = {stiffness / 2, stiffness * 2}
    return [
        plant_with(mass=mass, damping=factor * damping, stiffness=spring, delay=delay)
        for mass, factor, spring in product((0.5, 1, 2), (0.2, 5), springs)
    ]


@pytest.fixture(scope="module", params=DATA_SHEETS.values(), ids=DATA_SHEETS)
def search(request):
    """The data sheet; each feedback with the lowest resonance that it tolerates; and the plants to
    hold.
    """
    sheet = request.param
    feedbacks = list(gain_stabilising_feedbacks(plant_with(**sheet), RATE))
    assert len(feedbacks) > 2
    return sheet, feedbacks, Loops(within_tolerance(**sheet))


def test_the_softest_comes_first_and_tolerates_the_lowest_resonance(search):
    _, feedbacks, _ = search
    assert (np.diff([feedback.ki for feedback, _ in feedbacks]) >= 0).all()
    assert (np.diff([resonance for _, resonance in feedbacks]) > 0).all()


def test_each_keeps_the_sensitivity_bound_on_every_plant_within_tolerance(search):
    _, feedbacks, loops = search
    for feedback, _ in feedbacks:
        assert loops.sensitivity_peak(hold_controller_of(feedback)) <= 1.03 * MAX_SENSITIVITY


def test_each_is_stable_with_an_unmodelled_resonance_above_the_one_that_it_names(search):
    sheet, feedbacks, _ = search
    for feedback, alone in feedbacks[::2]:
        resonance = clear_of_the_spring(plant_with(**sheet), alone)
        modes = product((1.05 * resonance, 2 * resonance), [MODE_DAMPING], (-1, 1))
        loops = Loops([plant_with(mass=0.5, mode=mode, **sheet) for mode in modes])
        assert loops.are_stable(hold_controller_of(feedback))


def test_none_is_needlessly_soft(search):
    """Beside a grid whose loop gain stays below 1 at the peak of any such resonance, on the
    lightest plant.
    """
    _, feedbacks, loops = search
    feedback, resonance = feedbacks[len(feedbacks) // 2]
    above = loops.omega >= resonance
    resonant_peaks = 10 / (0.5 * 2 * MODE_DAMPING * loops.omega[above] ** 2)

    def is_gain_stabilised(response):
        return (np.abs(response[above]) * resonant_peaks < 1).all()

    filters = [hold_filter_of(resonance / ratio, 0) for ratio in (1.5, 3, 6)]
    gains = np.geomspace(3, 300, 8), np.geomspace(3, 1e4, 18), [0, *np.geomspace(0.3, 10, 6)]
    _, best_ki, _ = next(
        loops.admissible(*gains, HOLD_DERIVATIVE, filters, MAX_SENSITIVITY, is_gain_stabilised)
    )
    assert feedback.ki > best_ki
