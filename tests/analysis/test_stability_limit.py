"""The Nyquist test, on both sides of the gain at which python-control finds an unstable pole."""

import control
import numpy as np
import pytest
from scipy.optimize import brentq

from rtctl.linear.hold_design import hold_feedback
from rtctl.linear.loop import Loop, margins
from rtctl.linear.pid_grid import worst_sensitivity_peaks
from rtctl.linear.plant_model import PlantModel
from tests.analysis.pid_loops import HOLD_DERIVATIVE, RATE, Loops, plant_with
from tests.sampled_loop import pid_of, plant_of


def peak_of_the_whole_loop(plant, gains):
    result = margins(plant, RATE, hold_feedback(*gains).controller(RATE))
    return result.sensitivity_peak if result.stable else np.inf


def peak_on_a_coarse_grid(plant, gains):
    loop = Loop.of(PlantModel.of(plant, RATE), RATE, coarse=True)
    return worst_sensitivity_peaks([hold_feedback(*gains)], [loop]).item()


# A plant, gains that are stable on it, and a factor on them that is not.
LIMITS = {
    "rigid": (plant_with(), (200, 1500, 6), 1000),
    "long delay": (plant_with(delay=25), (200, 1500, 6), 100),
    "undamped, too little gain": (plant_with(damping=0), (200, 1500, 6), 0.01),
    "spring, integral action alone": (plant_with(damping=2, stiffness=4000), (0, 100, 0), 100),
    "spring": (plant_with(damping=2, stiffness=4000, delay=5), (100, 3000, 4), 1000),
    "non-collocated resonance": (plant_with(mode=(400, 0.005, -1)), (20, 50, 0.1), 100),
    "collocated resonance behind a delay": (
        plant_with(mode=(900, 0.005, 0.8), delay=10),
        (20, 50, 0.2),
        100,
    ),
}


@pytest.mark.parametrize("peak_of", [peak_of_the_whole_loop, peak_on_a_coarse_grid])
@pytest.mark.parametrize(("plant", "gains", "unstable_factor"), LIMITS.values(), ids=LIMITS)
def test_the_verdict_changes_at_the_stability_limit_and_the_peak_is_right(
    peak_of, plant, gains, unstable_factor
):
    loop = pid_of(*gains, HOLD_DERIVATIVE) * plant_of(plant)

    def growth(factor):
        return np.abs(control.feedback(factor * loop).poles()).max() - 1

    limit = brentq(growth, 1, unstable_factor, rtol=1e-4)
    outwards = np.sign(unstable_factor - 1)
    assert np.isfinite(peak_of(plant, np.multiply(gains, limit * 1.02**-outwards)))
    assert peak_of(plant, np.multiply(gains, limit * 1.02**outwards)) == np.inf

    halfway = np.multiply(gains, limit * 2.0**-outwards)
    expected = Loops([plant]).sensitivity_peak(pid_of(*halfway, HOLD_DERIVATIVE))
    assert peak_of(plant, halfway) == pytest.approx(
        expected, rel=0.06
    )  # a grid may step over the very peak
