"""Published figures, and values computed outside rtctl; docs/method.md lists them."""

import math
from functools import partial

import control
import numpy as np
import pytest
from scipy.integrate import quad

from rtctl.analysis import chosm_amplitudes, design_pid, pid_amplitude
from rtctl.analysis.harmonic import ALPHA1, ALPHA2, describing_function, plant_response
from rtctl.analysis.paper_rules import chattering, published_chattering
from rtctl.contract import Plant
from tests.reference_loop import K1, K2, K3

PLANT, CHOSM = Plant(preset="paper"), {"k1": K1, "k2": K2, "k3": K3}
PID = {"kp": 429.064, "ki": 4348.267, "kd": 2.674}


def test_pid_design_gives_the_papers_gains():
    assert design_pid(PLANT, 0.0025, 60) == pytest.approx(
        PID | {"gamma": 400, "ti": 0.092}, rel=1e-3
    )


def test_the_printed_resistance_does_not_give_them():
    assert design_pid(Plant(preset="paper", resistance=5.32), 0.0025, 60)["ki"] != pytest.approx(
        PID["ki"], rel=0.01
    )


def test_the_describing_function_is_the_laws_first_harmonic():
    assert pytest.approx((1.8215, 1.7480), abs=5e-5) == (ALPHA1, ALPHA2)
    a, w = 2e-3, 7.0

    def law(x):
        triangle = (abs((x + np.pi) % (2 * np.pi) - np.pi) - np.pi / 2) / w
        return (
            K1 * np.cbrt(a * np.sin(x))
            + K2 * np.sign(np.cos(x)) * np.sqrt(abs(a * w * np.cos(x)))
            + K3 * triangle
        )

    corners = np.pi * np.array([0.5, 1, 1.5])
    parts = [
        quad(lambda x, f=f: law(x) * f(x), 0, 2 * np.pi, points=corners)[0] / (np.pi * a)
        for f in (np.sin, np.cos)
    ]
    assert describing_function(CHOSM, a, w) == pytest.approx(complex(*parts), rel=1e-6)


@pytest.mark.parametrize(
    ("omega", "chosm", "chosm_at_10_volts", "pid"),
    [
        (5, 4.302, 64.98, 1.178),
        (10, 2.049, 32.33, 2.253),
        (20, 1.004, 16.09, 2.048),
        (30, 0.666, 10.66, 1.375),
    ],
)
def test_predicted_amplitudes(omega, chosm, chosm_at_10_volts, pid):
    assert chosm_amplitudes(PLANT, CHOSM, omega) == pytest.approx([chosm / 1e3], rel=1.5e-3)
    assert chosm_amplitudes(PLANT, CHOSM, omega, 10) == pytest.approx(
        [chosm_at_10_volts / 1e3], rel=1.5e-3
    )
    assert pid_amplitude(PLANT, PID, omega) == pytest.approx(pid / 1e3, rel=1.5e-3)


def test_the_papers_decibels():
    assert 20 * np.log10(pid_amplitude(PLANT, PID, [5, 10, 20])) == pytest.approx(
        [-58.6, -52.9, -53.8], abs=0.05
    )


def test_slow_disturbances_have_two_roots_or_none():
    assert chosm_amplitudes(PLANT, CHOSM, 0.06) == []
    assert [round(1e3 * root, 1) for root in chosm_amplitudes(PLANT, CHOSM, 0.5)] == [2.0, 83.6]
    assert [len(chosm_amplitudes(PLANT, CHOSM, omega)) for omega in (0.555, 0.565)] == [2, 1]


@pytest.mark.parametrize(("ti", "below"), [(0.01, 0.31), (0.092, 0.03)])
def test_the_pids_peak_lies_just_under_one_over_gamma(ti, below):
    rounded = Plant(
        preset="paper", damping=1 / 0.0408, mass=0.0067 / 0.0408, force_constant=1, resistance=1
    )  # K and τ as printed
    gains = {"kp": 400 * (ti + 0.0067) / ti, "ki": 400 / ti, "kd": 400 * 0.0067}
    peak = pid_amplitude(rounded, gains, np.geomspace(1, 100, 5000)).max()
    assert -20 * math.log10(400 * peak) == pytest.approx(below, abs=0.005)


def test_chattering_as_published_and_solved():
    published = partial(published_chattering, 0.4, (2.7, 5.345, 1.1), 1.2e-3)
    assert (published(corrected=False).omega, published().omega) == pytest.approx(
        (590.5, 589.1), abs=0.05
    )
    assert round(1e9 * published().amplitude) == 31

    def lags(order):
        return lambda omega: -1 / (omega**2 * (1.2e-3j * omega + 1) ** order)

    assert chattering(lags(2), CHOSM) == pytest.approx(published(), rel=1e-6)
    assert chattering(lags(1), CHOSM).omega == pytest.approx(1895, abs=1)
    assert chattering(partial(plant_response, PLANT), CHOSM).omega == pytest.approx(3671, abs=1)


def test_a_spring_and_a_mode_count_in_the_predicted_amplitude():
    mode = {"frequency": "300 rad/s", "damping_ratio": 0.02, "gain": -1}
    plant = Plant(preset="paper", stiffness=4000, modes=[mode])
    s = control.tf("s")
    mechanics = 1 / (plant.mass * s**2 + plant.damping * s + 4000)
    mechanics -= 1 / (plant.mass * (s**2 + 12 * s + 300**2))
    pid = PID["kp"] + PID["ki"] / s + PID["kd"] * s
    omega = np.array([5.0, 80.0, 300.0])
    expected = np.abs(control.feedback(plant.newtons_per_volt * mechanics, pid)(1j * omega))
    assert pid_amplitude(plant, PID, omega) == pytest.approx(expected, rel=1e-6)
