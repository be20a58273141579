"""Every formula for a plant's frequency response, against one python-control model."""

from dataclasses import replace

import control
import numpy as np
import pytest

from rtctl.analysis.harmonic import plant_response as paper_response
from rtctl.contract import Plant
from rtctl.linear import plant_model
from rtctl.linear.loop import sampled_response
from rtctl.linear.plant_model import PlantModel
from tests.analysis.linear_plant import STEP, LinearPlant, Mode

RATE = 1 / STEP
OMEGA = np.geomspace(0.5, 0.99 * np.pi * RATE, 200)
FORCE_PER_VOLT = 4.0
RIGID = LinearPlant(lag=2e-3, delay=2 * STEP)
MODES = (Mode(300, 0.02, 0.6), Mode(900, 0.05, -0.4))
AS_IN_THE_PAPER = {
    "rigid": RIGID,
    "undamped": replace(RIGID, damping=0),
    "no lag or delay": LinearPlant(),
    "fractional delay": replace(RIGID, delay=1.25 * STEP),
}
OF_A_RIG = AS_IN_THE_PAPER | {
    "spring": replace(RIGID, stiffness=5000),
    "spring and modes": replace(RIGID, stiffness=5000, modes=MODES),
    "modes": replace(RIGID, modes=MODES),
}
OF_A_FIT = OF_A_RIG | {
    "skew": replace(
        RIGID, stiffness=5000, modes=(Mode(300, 0.02, 0.6, 0.3), Mode(900, 0.05, -0.4, -0.2))
    ),
    "compliance, reversed": replace(RIGID, modes=MODES, compliance=1e-6, sign=-1),
}


def for_plants(plants):
    return pytest.mark.parametrize("plant", plants.values(), ids=plants)


def as_rig(plant):
    modes = [
        {
            "frequency": f"{mode.frequency} rad/s",
            "damping_ratio": mode.damping_ratio,
            "gain": mode.gain,
        }
        for mode in plant.modes
    ]
    return Plant(
        mass=plant.mass,
        damping=plant.damping,
        stiffness=plant.stiffness,
        modes=modes,
        force_constant=2 * FORCE_PER_VOLT,
        resistance=2,
        coil_time_constant=plant.lag,
        delay=plant.delay,
        stroke=(0, 0.02),
    )


def as_identified(plant):
    return PlantModel(
        mass=plant.mass,
        damping=plant.damping,
        stiffness=plant.stiffness,
        modes=tuple(plant_model.Mode(*mode) for mode in plant.modes),
        compliance=plant.compliance,
        coil_time_constant=plant.lag,
        delay=plant.delay,
        force_per_input=plant.sign * FORCE_PER_VOLT,
    )


def discrete_response(plant, omega):
    """With a zero-order hold, discretised on four substeps so that the delay is a whole number of
    them.
    """
    substeps = 4
    fine = control.c2d(control.ss(plant.transfer_function()), STEP / substeps)
    state_matrix = np.linalg.matrix_power(fine.A, substeps)
    whole, late = divmod(round(substeps * plant.delay / STEP), substeps)
    # What each substep's input adds to the next sample's state. The `late` first ones still see the
    # previous input.
    effects = [
        np.linalg.matrix_power(fine.A, substeps - 1 - substep) @ fine.B
        for substep in range(substeps)
    ]
    z = np.exp(1j * omega * STEP)
    present = control.ss(state_matrix, sum(effects[late:]), fine.C, 0, STEP)
    previous = control.ss(state_matrix, sum(effects[:late], 0 * fine.B), fine.C, 0, STEP)
    return (present(z) + previous(z) / z) / z**whole


@for_plants(OF_A_FIT)
def test_the_response_that_is_fitted(plant):
    np.testing.assert_allclose(
        plant.candidate().model.response(OMEGA), plant.response(OMEGA), rtol=1e-9
    )


@for_plants(OF_A_FIT)
def test_the_response_of_an_identified_model_and_of_its_transfer_function(plant):
    model = as_identified(plant)
    expected = FORCE_PER_VOLT * plant.response(OMEGA)
    np.testing.assert_allclose(model.response(OMEGA), expected, rtol=1e-9)
    np.testing.assert_allclose(model.to_control(pade=10)(1j * OMEGA), expected, rtol=1e-4)


@for_plants(AS_IN_THE_PAPER)
def test_the_papers_response_where_there_is_no_spring_or_mode(plant):
    response = paper_response(as_rig(plant), OMEGA, plant.delay)
    np.testing.assert_allclose(response, FORCE_PER_VOLT * plant.response(OMEGA), rtol=1e-9)


@for_plants(OF_A_RIG)
def test_the_sampled_response_up_to_the_nyquist_frequency(plant):
    response = sampled_response(as_rig(plant), RATE, 1j * OMEGA)
    np.testing.assert_allclose(
        response, FORCE_PER_VOLT * discrete_response(plant, OMEGA), rtol=5e-3
    )
