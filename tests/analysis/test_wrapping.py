import numpy as np
import pytest
from scipy import signal

from rtctl.analysis.wrap_around import find_wrap_modulus

TIME = np.arange(5000) / 1000
NOISE = np.random.default_rng(0).normal(size=len(TIME))
TURNS = {
    "steady": 3.3 * TIME,
    "fast": -91.7 * TIME,
    "once": 0.5 + 0.15 * TIME,
    "to and fro": 2.2 * np.sin(3 * TIME),
    "about the seam": 0.1 * np.sin(9 * TIME),
}


@pytest.mark.parametrize("motion", TURNS)
@pytest.mark.parametrize(("modulus", "lowest"), [(2 * np.pi, -np.pi), (360, 0), (0.0731, 0)])
@pytest.mark.parametrize("noise", [0, 3e-4])
def test_the_modulus_of_a_wrapped_position_is_found(motion, modulus, lowest, noise):
    position = (TURNS[motion] + noise * NOISE) % 1 * modulus + lowest
    assert find_wrap_modulus(position) == pytest.approx(modulus, rel=1e-3)


@pytest.mark.parametrize("kind", [np.int16, np.uint16, np.int8])
def test_a_counter_that_overflows_wraps_at_its_power_of_two(kind):
    size = 2 ** np.iinfo(kind).bits
    assert find_wrap_modulus((size * TURNS["to and fro"]).astype(np.int64).astype(kind)) == size


def test_an_angle_that_rests_on_its_seam_wraps():
    assert find_wrap_modulus((1e-3 * np.sin(9 * TIME) + 1e-4 * NOISE) % (2 * np.pi)) == 2 * np.pi


@pytest.mark.parametrize(
    "position",
    [
        np.sin(40 * TIME),
        NOISE,
        np.zeros(100),
        np.round(0.3 * NOISE),
        1.0 * (TIME > 1),
        (TIME > 1) + 0.01 * NOISE,
        signal.square(9 * TIME) + 0.01 * NOISE,
        np.sin(TIME) + 50 * (np.arange(5000) == 700),
        np.sin(TIME) + 6 * (np.arange(5000) == 700),
        np.where(TIME > 1, 1 - np.exp(-500 * np.abs(TIME - 1)), 0),
        np.where(TIME > 2, 0, 3 + np.sin(9 * TIME)),
        [1.0, np.nan],
    ],
)
def test_other_jumps_are_no_wrap(position):
    assert find_wrap_modulus(position) is None
