"""The observer that gives the fit its prediction errors, against SciPy, python-control and closed
forms.
"""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

from rtctl.analysis.measurement import OutputKind
from rtctl.identification.estimation.observer import Signals, sensitivity, simulate
from tests.analysis.linear_plant import STEP, LinearPlant, Mode, S, band_limited_noise

SUBSTEPS = 4  # of the reference. Each delay is a whole number of them
TIME = STEP * np.arange(300)
INPUTS = band_limited_noise(np.random.default_rng(0), len(TIME), 100)
LAGGED = LinearPlant(lag=2e-3)
PLANTS = {
    "lag": LAGGED,
    "spring, reversed": replace(LAGGED, stiffness=5000, sign=-1),
    "whole delay": replace(LAGGED, delay=2 * STEP),
    "fractional delay": replace(LAGGED, delay=1.25 * STEP),
    "modes": replace(LAGGED, modes=(Mode(300, 0.02, 0.6), Mode(900, 0.05, -0.4))),
    "skew": replace(LAGGED, modes=(Mode(300, 0.02, 0.6, skew=0.3),), delay=0.75 * STEP),
}


def simulated(
    candidate, inputs, measures=OutputKind.POSITION, *, outputs=None, loads=None, starts=(0,)
):
    """Without `outputs` it runs free from rest."""
    if outputs is None:
        outputs = np.full(len(inputs), np.nan)
    return simulate(candidate, Signals(STEP, inputs, outputs, outputs, measures, starts, loads))


def reference(plant, inputs, measures=OutputKind.POSITION, *, held=True):
    substeps = np.arange(SUBSTEPS * len(inputs))
    joined = np.interp(substeps / SUBSTEPS, np.arange(len(inputs)), inputs)
    drive = np.repeat(inputs, SUBSTEPS) if held else joined
    delayed = np.r_[np.zeros(round(SUBSTEPS * plant.delay / STEP)), drive][: len(drive)]
    system = plant.transfer_function() * S ** int(measures)
    polynomials = system.num[0][0], system.den[0][0]
    _, outputs, _ = signal.lsim(polynomials, delayed, substeps * STEP / SUBSTEPS, interp=not held)
    return outputs[::SUBSTEPS]


def relative_error(actual, expected):
    return np.abs(actual - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("measures", OutputKind, ids=lambda measures: measures.name)
@pytest.mark.parametrize("held", [True, False], ids=["zero-order hold", "first-order hold"])
@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_a_linear_plant_is_simulated_exactly(plant, held, measures):
    outputs = simulated(plant.candidate(input_held=held), INPUTS, measures).outputs
    assert relative_error(outputs, reference(plant, INPUTS, measures, held=held)) < 1e-7


@pytest.mark.parametrize(
    "plant",
    [LinearPlant(damping=0), replace(LAGGED, compliance=1e-4)],
    ids=["no lag or damping", "compliance"],
)
def test_the_position_is_exact_for_a_bare_mass_and_with_a_compliance(plant):
    assert (
        relative_error(simulated(plant.candidate(), INPUTS).outputs, reference(plant, INPUTS))
        < 1e-6
    )


@pytest.mark.parametrize(
    "measures", [OutputKind.SPEED, OutputKind.ACCELERATION], ids=lambda measures: measures.name
)
def test_a_compliance_adds_to_speed_and_acceleration_well_below_the_nyquist_frequency(measures):
    """Differences of the force stand in for its derivatives, and may be a sample late."""
    plant = replace(LAGGED, compliance=1e-3)
    omega = 40.0
    inputs = np.sin(omega * TIME)
    outputs = simulated(plant.candidate(input_held=False), inputs, measures).outputs
    rigid = reference(LAGGED, inputs, measures, held=False)
    bending = plant.compliance * (1j * omega) ** int(measures) / (1 + 1j * omega * plant.lag)
    expected = (bending * np.exp(1j * omega * TIME)).imag
    settled = 20 * plant.lag < TIME
    assert relative_error((outputs - rigid)[settled], expected[settled]) < 1.1 * omega * STEP


def test_a_known_load_bypasses_the_delay_and_the_lag():
    plant = PLANTS["skew"]
    outputs = simulated(plant.candidate(), np.zeros(len(TIME)), loads=INPUTS).outputs
    assert relative_error(outputs, reference(replace(plant, lag=0, delay=0), INPUTS)) < 1e-7


def test_each_segment_of_a_record_starts_from_its_own_first_position():
    positions = reference(LAGGED, INPUTS)
    outputs = np.r_[positions, positions + 0.5]
    errors = simulated(
        LAGGED.candidate(), np.r_[INPUTS, INPUTS], outputs=outputs, starts=(0, len(TIME))
    ).errors
    assert np.abs(errors).max() < 1e-7 * np.abs(positions).max()


@pytest.mark.parametrize(("force", "net_force"), [(2.0, 1.0), (-2.0, -2.0), (0.9, 0.0), (0.1, 0.0)])
def test_an_axis_moves_only_by_the_force_beyond_its_weight_and_coulomb_friction(force, net_force):
    plant = LinearPlant()
    candidate = plant.candidate().with_values(coulomb=0.5, hold=0.5)
    time_constant = plant.mass / plant.damping
    expected = net_force / plant.damping * (TIME + time_constant * np.expm1(-TIME / time_constant))
    assert simulated(candidate, np.full(len(TIME), force)).outputs == pytest.approx(
        expected, rel=1e-6, abs=1e-15
    )


def test_coulomb_friction_stops_a_coasting_mass_for_good():
    speed = 0.1003
    deceleration = 0.5
    candidate = (
        LinearPlant(mass=2, damping=0)
        .candidate()
        .with_values(coulomb=2 * deceleration, initial_speed=speed)
    )
    moving = np.minimum(TIME, speed / deceleration)
    expected = speed * moving - deceleration * moving**2 / 2
    assert relative_error(simulated(candidate, np.zeros(len(TIME))).outputs, expected) < 1e-4


def test_coulomb_friction_takes_the_same_amplitude_from_each_swing_on_a_spring():
    """That is twice the friction over the stiffness.

    It sticks once the spring pulls less than the friction.
    """
    candidate = (
        LinearPlant(mass=2, damping=0, stiffness=5000)
        .candidate()
        .with_values(coulomb=5, initial_position=7.5e-3)
    )
    positions = simulated(candidate, np.zeros(600)).outputs
    turning_points = positions[np.rint(np.arange(7) * np.pi / 50 / STEP).astype(int)]
    assert 1e3 * turning_points == pytest.approx([7.5, -5.5, 3.5, -1.5, -0.5, -0.5, -0.5], abs=0.01)


def observer_sensitivity(plant, measures, bandwidth, integral_ratio):
    """1/(1 + C (sI - A)⁻¹ L) of a Luenberger observer.

    Its states are position, speed, and load over mass.
    """
    dynamics = [
        [0, 1, 0],
        [-plant.stiffness / plant.mass, -plant.damping / plant.mass, 1],
        [0, 0, 0],
    ]
    if measures is OutputKind.POSITION:
        gains = [[2 * 0.7 * bandwidth], [bandwidth**2], [integral_ratio * bandwidth**3]]
        sensor = [[1, 0, 0]]
    else:
        gains = [[0], [bandwidth], [integral_ratio * bandwidth**2]]
        sensor = [[0, 1, 0]]
    return control.feedback(1, control.ss(dynamics, gains, sensor, 0))


@pytest.mark.parametrize(
    "measures", [OutputKind.POSITION, OutputKind.SPEED], ids=lambda measures: measures.name
)
@pytest.mark.parametrize("integral_ratio", [0.0, 0.3])
def test_the_prediction_error_is_the_output_error_through_the_observers_sensitivity(
    measures, integral_ratio
):
    plant = LinearPlant(damping=10, stiffness=200)
    candidate = plant.candidate(bandwidth=20.0, integral_ratio=integral_ratio)
    expected = observer_sensitivity(plant, measures, 20.0, integral_ratio)
    time = STEP * np.arange(6000)
    for omega in (3.0, 15.0, 60.0):
        numerator, denominator = sensitivity(candidate, measures, 1j * omega)
        assert numerator / denominator == pytest.approx(expected(1j * omega))
        errors = simulated(
            candidate, np.zeros(len(time)), measures, outputs=np.sin(omega * time)
        ).errors
        steady_state = (expected(1j * omega) * np.exp(1j * omega * time)).imag
        assert (
            relative_error(errors[-2000:], steady_state[-2000:]) < 0.04
        )  # the observer is sampled
