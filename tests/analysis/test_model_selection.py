"""From data of a known plant to its model: the first guesses, the choice of terms, and the
validation.
"""

from dataclasses import replace

import numpy as np
import pytest

from rtctl.identification.estimation.estimate import estimate_from_record, estimate_from_response
from rtctl.identification.estimation.validation import (
    misfit_of_points,
    misfit_of_record,
    predict_validation_stretches,
)
from tests.analysis.linear_plant import (
    STEP,
    LinearPlant,
    Mode,
    open_loop_record,
    response_table,
    with_noise,
)

OMEGA = np.geomspace(5, 1000, 160)
RIGID = LinearPlant(delay=2 * STEP)
SPRUNG = replace(RIGID, stiffness=5000)
FLEXIBLE = replace(RIGID, modes=(Mode(300, 0.02, 0.6),))


def noisy_table(plant, noise=0.02):
    return response_table(
        OMEGA, with_noise(plant.response(OMEGA), noise, np.random.default_rng(0)), noise
    )


def estimate(evidence, prior, start=None):
    if evidence.in_time_domain:
        return estimate_from_record(evidence, prior, start)
    return estimate_from_response(evidence, prior, start)


either_domain = pytest.mark.parametrize(
    "measure", [open_loop_record, noisy_table], ids=["time", "frequency"]
)


@either_domain
@pytest.mark.parametrize("sign", [1, -1])
def test_a_first_guess_has_the_sign_and_is_near_the_plant(measure, sign):
    guesses = list(measure(replace(SPRUNG, sign=sign)).initial_guesses())
    guess = min(guesses, key=lambda guess: abs(guess["damping"] - SPRUNG.damping))
    assert guess.sign == sign
    assert [guess["mass"], guess["damping"], guess["stiffness"]] == pytest.approx(
        [2, 30, 5000], rel=0.15
    )
    assert guess.lag_and_delay == pytest.approx(SPRUNG.delay, abs=STEP)


@either_domain
def test_a_resonance_is_found(measure):
    best = estimate(measure(FLEXIBLE), None).best
    (number,) = best.mode_numbers
    frequency, ratio, gain, skew = best.mode(number)
    assert frequency == pytest.approx(300, rel=0.002)
    assert [ratio, gain, best["mass"], best["damping"]] == pytest.approx(
        [0.02, 0.6, 2, 30], rel=0.05
    )
    assert skew == 0


def test_two_resonances_of_opposite_sign_are_found():
    modes = (Mode(150, 0.03, 0.5), Mode(500, 0.02, -0.4))
    best = estimate(noisy_table(replace(RIGID, modes=modes)), None).best
    fitted = np.array(sorted(best.model.modes))[:, :3]
    assert fitted == pytest.approx(np.array(modes)[:, :3], rel=0.1)


@either_domain
def test_a_rigid_plant_gets_no_mode_spring_friction_or_compliance_from_noise(measure):
    result = estimate(measure(RIGID), None)
    best = result.best
    assert not best.mode_numbers
    assert best["stiffness"] == best["coulomb"] == best["compliance"] == 0
    assert result.exact
    for name in ("mass", "damping"):
        assert (
            abs(best[name] - getattr(RIGID, name))
            < 4 * result.covariance.deviation(name)
            < 0.05 * getattr(RIGID, name)
        )


@either_domain
def test_a_spring_that_is_there_is_kept(measure):
    assert estimate(measure(SPRUNG), None).best["stiffness"] == pytest.approx(5000, rel=0.01)


def test_a_start_loses_the_spring_and_the_mode_that_the_data_lack():
    start = replace(FLEXIBLE, stiffness=100).candidate(
        "mass",
        "damping",
        "stiffness",
        "coil_time_constant",
        "delay",
        "modes.0.frequency",
        "modes.0.damping_ratio",
        "modes.0.gain",
    )
    best = estimate(noisy_table(RIGID), None, start).best
    assert not best.mode_numbers
    assert "stiffness" not in best.free
    assert best["stiffness"] == 0


def weakened(plant, factor):
    """With its response divided by `factor` at every frequency."""
    return replace(
        plant,
        mass=factor * plant.mass,
        damping=factor * plant.damping,
        stiffness=factor * plant.stiffness,
    )


@pytest.mark.parametrize("validation_only", [False, True])
@pytest.mark.parametrize("factor", [1.0, 1.25])
def test_the_misfit_of_a_time_record_is_the_relative_error_of_the_gain(factor, validation_only):
    """The observer, which hides most of an error at low frequencies, must not lower it."""
    candidate = weakened(SPRUNG, factor).candidate(bandwidth=100.0)
    misfit = misfit_of_record(open_loop_record(SPRUNG), candidate, validation_only=validation_only)
    assert misfit.fraction == pytest.approx(1 - 1 / factor, abs=0.02)


@pytest.mark.parametrize("factor", [1.0, 1.25])
def test_the_misfit_of_a_table_is_the_log_error_of_the_gain_without_the_noise(factor):
    misfit = misfit_of_points(
        noisy_table(SPRUNG, 0.05), weakened(SPRUNG, factor).candidate(), validation_only=False
    )
    assert misfit.fraction == pytest.approx(np.log(factor), abs=0.025)


def test_the_misfit_is_worst_at_a_missing_resonance():
    plant = replace(RIGID, modes=(Mode(300, 0.02, 0.03),))
    assert misfit_of_points(
        noisy_table(plant), RIGID.candidate(), validation_only=False
    ).worst_frequency == pytest.approx(300, rel=0.05)
    assert (
        200
        < misfit_of_record(
            open_loop_record(plant), RIGID.candidate(bandwidth=20.0), validation_only=False
        ).worst_frequency
        < 450
    )


def test_the_validation_data_do_not_steer_the_fit_that_they_test():
    table = noisy_table(SPRUNG)
    spared = ~table.fitted[::2]
    spoilt = response_table(OMEGA, table.response.gain * np.where(spared, 1.3, 1.0), 0.02)
    tested = estimate(spoilt, None).before_validation
    assert tested["mass"] == pytest.approx(SPRUNG.mass, rel=0.01)
    assert misfit_of_points(spoilt, tested, validation_only=True).fraction == pytest.approx(
        np.log(1.3), abs=0.02
    )


@pytest.mark.parametrize(("factor", "least", "most"), [(1.0, 0.0, 0.02), (2.0, 0.2, 1.0)])
def test_predictions_run_free_of_the_observer_and_so_show_a_wrong_model(factor, least, most):
    segments = predict_validation_stretches(
        open_loop_record(SPRUNG), weakened(SPRUNG, factor).candidate(bandwidth=300.0), 0.0
    )
    measured = np.concatenate([segment.measured for segment in segments])
    simulated = np.concatenate([segment.simulated for segment in segments])
    assert least < np.std(measured - simulated) / np.std(measured) < most
