"""The fit's solver and its covariance, against SciPy, a closed form and Monte Carlo trials."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from rtctl.identification.estimation.covariance import estimate_covariance
from rtctl.identification.estimation.solver import Stopping, levenberg_marquardt
from tests.analysis.linear_plant import (
    LinearPlant,
    Mode,
    open_loop_record,
    response_table,
    with_noise,
)

OMEGA = np.geomspace(5, 1000, 160)
NOISE = 0.02
PLANT = LinearPlant(stiffness=5000, delay=2e-3)
RESPONSE = PLANT.response(OMEGA)
NAMES = ("mass", "damping", "stiffness", "delay")
TRUE_VALUES = np.array([getattr(PLANT, name) for name in NAMES])


def fitted(gain, start=PLANT):
    """Returns the values of NAMES, and their covariance."""
    table = response_table(OMEGA, gain, NOISE).without_validation()
    best = levenberg_marquardt(table, start.candidate(*NAMES), Stopping(tolerance=1e-9))
    return np.array([best[name] for name in NAMES]), estimate_covariance(table, best)


def fitted_by_scipy(gain):
    def residuals(factors):
        mass, damping, stiffness, delay = factors * TRUE_VALUES
        s = 1j * OMEGA
        return np.log(gain * (mass * s**2 + damping * s + stiffness) * np.exp(s * delay)).view(
            float
        )

    return (
        TRUE_VALUES
        * least_squares(residuals, np.ones(len(NAMES)), bounds=(0, np.inf), xtol=1e-12).x
    )


def test_it_converges_from_afar_to_the_least_squares_solution():
    gain = with_noise(RESPONSE, NOISE, np.random.default_rng(0))
    values, _ = fitted(gain, LinearPlant(mass=20, damping=3, stiffness=1000, delay=0.5e-3))
    assert values == pytest.approx(fitted_by_scipy(gain), rel=1e-4)


def test_a_delay_that_would_be_negative_stays_at_zero_and_the_rest_is_optimal_there():
    gain = replace(PLANT, delay=-2e-4).response(OMEGA)
    values, _ = fitted(gain)
    assert values == pytest.approx(fitted_by_scipy(gain), rel=1e-4, abs=1e-9)
    assert 0 <= values[NAMES.index("delay")] < 1e-9


@pytest.mark.parametrize("name", ["damping", "stiffness"])
def test_it_keeps_a_passive_term_from_going_negative(name):
    values, _ = fitted(replace(PLANT, **{name: -1.0}).response(OMEGA))
    assert 0 <= values[NAMES.index(name)] < 1e-6


def test_it_fits_a_time_record_and_leaves_fixed_parameters_alone():
    plant = replace(PLANT, modes=(Mode(300, 0.02, 0.6),))
    start = replace(plant, mass=3, damping=15, modes=(Mode(290, 0.04, 0.4),))
    free = ("mass", "damping", "modes.0.frequency", "modes.0.damping_ratio", "modes.0.gain")
    best = levenberg_marquardt(open_loop_record(plant), start.candidate(*free, bandwidth=10.0))
    assert [best[name] for name in free] == pytest.approx([2, 30, 300, 0.02, 0.6], rel=0.01)
    assert best["stiffness"] == plant.stiffness


def test_the_covariance_under_white_noise_is_the_cramer_rao_bound():
    s = 1j * OMEGA
    impedance = PLANT.mass * s**2 + PLANT.damping * s + PLANT.stiffness
    jacobian = np.array([s**2 / impedance, s / impedance, 1 / impedance, s]).view(float)
    expected = NOISE**2 * np.linalg.inv(jacobian @ jacobian.T)
    _, covariance = fitted(with_noise(RESPONSE, NOISE, np.random.default_rng(1)))
    assert [covariance.deviation(name) for name in NAMES] == pytest.approx(
        np.sqrt(np.diag(expected)), rel=0.1
    )
    weights = np.array(
        [1 / PLANT.mass, 0, -1 / PLANT.stiffness, 0]
    )  # of two that are strongly correlated
    combined = covariance.deviation_of_sum(**dict(zip(NAMES, weights, strict=True)))
    assert combined == pytest.approx(np.sqrt(weights @ expected @ weights), rel=0.1)


@pytest.mark.parametrize(("correlated_points", "tolerance"), [(1, 0.2), (10, 0.45)])
def test_the_stated_deviations_match_the_scatter_of_repeated_experiments(
    correlated_points, tolerance
):
    """Noise that ten neighbours share triples the scatter, which a formula for white noise would
    miss.
    """
    random = np.random.default_rng(2)
    estimates = []
    deviations = []
    for _ in range(100):
        errors = with_noise(np.ones(len(OMEGA) // correlated_points), NOISE, random)
        values, covariance = fitted(RESPONSE * np.repeat(errors, correlated_points))
        estimates.append(values)
        deviations.append([covariance.deviation(name) for name in NAMES])
    assert np.mean(deviations, axis=0) == pytest.approx(np.std(estimates, axis=0), rel=tolerance)


def test_parameters_that_the_data_cannot_separate_are_uncertain_and_their_sum_is_not():
    """Far below its corner, a lag is a delay."""
    plant = replace(PLANT, lag=1e-6)
    table = response_table(
        OMEGA, with_noise(plant.response(OMEGA), NOISE, np.random.default_rng(3)), NOISE
    )
    covariance = estimate_covariance(table, plant.candidate(*NAMES, "coil_time_constant"))
    assert covariance.deviation("coil_time_constant") > plant.delay
    assert covariance.lag_and_delay_deviation < 0.01 * plant.delay
