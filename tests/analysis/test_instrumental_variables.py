"""The fit of a closed loop under an unrecorded load, and the search for a force ripple."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy.signal import lfilter

from rtctl.identification.estimation.estimate import estimate_with_instruments
from rtctl.identification.estimation.instrumental_variables import feedback_fraction
from rtctl.identification.estimation.ripple import estimate_ripple
from rtctl.identification.estimation.solver import levenberg_marquardt
from rtctl.identification.estimation.validation import misfit_with_instruments
from tests.analysis.linear_plant import STEP, LinearPlant, band_limited_noise, time_record

PLANT = LinearPlant(delay=STEP)
COUNT = 12_000
KP = 8000.0
KD = 150.0


def control_answering(disturbance):
    """-L/(1 + L) times a disturbance at the plant's input, under PD control."""
    numerator, denominator = PLANT.discretised()
    loop_numerator = polynomial.polymul(numerator, [KP + KD / STEP, -KD / STEP])
    return -lfilter(loop_numerator, polynomial.polyadd(denominator, loop_numerator), disturbance)


def closed_loop_record(load_rms):
    """Returns the record, and the part of its input that answers the load."""
    random = np.random.default_rng(0)
    excitation = band_limited_noise(random, COUNT, 60)
    load = load_rms * band_limited_noise(random, COUNT, 10)
    answer = control_answering(load)
    inputs = excitation + control_answering(excitation) + answer
    positions = PLANT.positions(inputs + load) + random.normal(0, 1e-8, COUNT)
    return time_record(inputs, positions, excitation), answer


@pytest.fixture(scope="module")
def under_load():
    record, _ = closed_loop_record(0.4)
    start = replace(PLANT, mass=3, damping=60).candidate(
        "mass", "damping", "coil_time_constant", "delay", bandwidth=100.0
    )
    return record, start, estimate_with_instruments(record, [start], None)


def test_instruments_remove_the_bias_that_a_load_gives_least_squares_in_closed_loop(under_load):
    record, start, (result, _) = under_load
    for name, tolerance in (("mass", 0.03), ("damping", 0.25)):
        true_value = getattr(PLANT, name)
        assert result.best[name] == pytest.approx(true_value, rel=tolerance)
        assert (
            abs(result.best[name] - true_value)
            < 3 * result.covariance.deviation(name)
            < true_value / 2
        )
    assert not result.best.mode_numbers
    biased = levenberg_marquardt(record, start)
    assert abs(biased["damping"] - PLANT.damping) > 0.5 * PLANT.damping


@pytest.mark.parametrize("factor", [1.0, 1.25])
def test_the_misfit_with_instruments_counts_a_wrong_gain_and_not_the_load(under_load, factor):
    _, _, (_, evidence) = under_load
    plant = replace(PLANT, mass=factor * PLANT.mass, damping=factor * PLANT.damping)
    misfit = misfit_with_instruments(evidence, evidence.adapt(plant.candidate()))
    assert misfit.fraction == pytest.approx(1 - 1 / factor, abs=0.05)


def test_an_excitation_that_never_reached_the_plant_gives_no_estimate(under_load):
    record, start, _ = under_load
    unrelated = band_limited_noise(np.random.default_rng(1), COUNT, 60)
    assert (
        estimate_with_instruments(
            time_record(record.inputs, record.outputs, unrelated), [start], None
        )
        is None
    )


@pytest.mark.parametrize("load_rms", [0.0, 0.5, 1.5])
def test_the_fraction_of_the_input_that_answers_a_load_is_measured(load_rms):
    record, answer = closed_loop_record(load_rms)
    assert feedback_fraction(record) == pytest.approx(
        np.var(answer) / np.var(record.inputs), abs=0.04
    )


def estimated_and_true_ripple(force_at):
    """Drives a damped mass along under `force_at(position, time)`.

    Returns the estimated force and the true one.
    """
    random = np.random.default_rng(0)
    count = 3000
    excitation = band_limited_noise(random, count, 60)
    inputs = 1.5 + 3 * excitation
    positions = np.zeros(count)
    forces = np.zeros(count)
    speed = 0.0
    time_constant = PLANT.mass / PLANT.damping
    settling = -np.expm1(-STEP / time_constant)
    for row in range(count - 1):
        forces[row] = force_at(positions[row] + speed * STEP / 2, (row + 0.5) * STEP)
        final_speed = (inputs[row] + forces[row]) / PLANT.damping
        positions[row + 1] = (
            positions[row] + final_speed * STEP + (speed - final_speed) * time_constant * settling
        )
        speed += (final_speed - speed) * settling
    record = time_record(inputs, positions + random.normal(0, 1e-8, count), excitation)
    candidate = replace(PLANT, delay=0).candidate(bandwidth=200.0)
    return estimate_ripple(record, candidate, excitation, np.hanning(count)), forces


RIPPLES = {
    "cogging": lambda position, time: 0.2 * np.sin(800 * position + 1),
    "two harmonics": lambda position, time: (
        0.2 * np.sin(800 * position) + 0.1 * np.cos(1600 * position)
    ),
    "hum": lambda position, time: (
        0.2 * np.sin(2 * np.pi * 123.4 * time + 1)
    ),  # above the excitation's band
}


@pytest.mark.parametrize("force_at", RIPPLES.values(), ids=RIPPLES)
def test_a_periodic_force_is_recovered(force_at):
    estimated, true_force = estimated_and_true_ripple(force_at)
    assert np.std(estimated - true_force) < 0.1 * np.std(true_force)


def test_no_ripple_is_found_in_noise():
    estimated, _ = estimated_and_true_ripple(lambda position, time: 0.0)
    assert estimated is None
