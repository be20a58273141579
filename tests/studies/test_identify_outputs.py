"""`identify` knows whether its output is a position, a speed or an acceleration."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import rtctl
from rtctl.config.loading import load_rig

K = 20.0
TAU = 0.08
MOTOR = [TAU, 1]
TIME = np.arange(3000) / 500
VOLTS = np.repeat(np.random.default_rng(0).choice([-6.0, 6.0], 100), 30)
COLUMNS = ("--input", "u", "--output", 3)


def write(title, numerator, denominator, scale=1.0, bias=0.0, inputs=VOLTS):
    """The output of that transfer function, behind a lag of 4 ms, with 0.5 % of noise."""
    output = signal.lsim(
        (numerator, np.polymul(denominator, [0.004, 1])), inputs, TIME, interp=False
    )[1]
    output += np.random.default_rng(1).normal(bias, 0.005 * output.std(), len(TIME))
    np.savetxt(
        "a.csv",
        np.c_[TIME, inputs, scale * output],
        delimiter=",",
        header=f"t [s],u [V],{title}",
        comments="",
    )


@pytest.mark.parametrize(
    ("title", "scale", "measures"),
    [
        ("y [rad/s]", 1, None),
        ("n [1/min]", 30 / np.pi, None),
        ("y [deg/s]", 180 / np.pi, None),
        ("y", 1, "speed"),
    ],
)
def test_a_motors_speed_gives_its_gain_and_time_constant(cli, title, scale, measures):
    write(title, [K], MOTOR, scale)
    result = rtctl.identify("a.csv", input="u", output=3, measures=measures)
    assert (result.model.K, result.model.tau, result.model.stiffness) == pytest.approx(
        (K, TAU, 0), rel=0.01
    )
    assert not result.warnings


def test_a_speed_is_saved_as_the_rig_that_has_it(cli):
    write("speed [rpm]", [K], MOTOR, 30 / np.pi)
    Path("motor.yaml").write_text(
        "driver: {type: sim}\n"
        "plant: {inertia: 2e-5, damping: 1e-4, torque_constant: 0.042, resistance: 8.4}"
    )
    done = cli(
        "identify", "a.csv", *COLUMNS, "--rig", "motor.yaml", "--save-rig", "mine.yaml", "--json"
    )
    assert (done.status, done.json["measures"]) == (0, "speed")
    plant = load_rig("mine.yaml", 5000).plant
    assert (plant.K, plant.tau, plant.stiffness) == pytest.approx((K, TAU, 0), rel=0.01)


@pytest.mark.parametrize(
    ("title", "scale", "bias"), [("a [m/s²]", 1, 0), ("a [g]", 1 / 9.80665, 9.81)]
)
def test_an_accelerometer_gives_mass_damping_and_spring_whatever_its_bias(cli, title, scale, bias):
    write(title, [1, 0, 0], [2, 20, 3000], scale, bias)
    model = rtctl.identify("a.csv", input="u", output=3).model
    assert (model.mass, model.damping, model.stiffness) == pytest.approx((2, 20, 3000), rel=0.01)


def test_a_step_of_speed_from_the_first_row(cli):
    write("y [rad/s]", [K], [0.5, 1], inputs=np.full(len(TIME), 6.0))
    model = rtctl.identify("a.csv", input="u", output=3).model
    assert (model.K, model.tau) == pytest.approx((K, 0.5), rel=0.01)


@pytest.mark.parametrize("title", ["speed", "y", "y [V]"])
def test_a_speed_without_its_unit_is_refused_and_no_rig_is_saved(cli, title):
    write(title, [K], MOTOR)
    done = cli("identify", "a.csv", *COLUMNS, "--save-rig", "mine.yaml")
    assert done.status == 2 and "--measures speed" in done.err and not Path("mine.yaml").exists()
    assert Path("a_bode.png").exists() == (
        title != "speed"
    )  # which its name refuses before any fit


@pytest.mark.parametrize(("title", "damping"), [("y", 20), ("position", 400), ("y [m]", 400)])
def test_a_spring_that_resonates_or_is_said_to_be_a_position_is_taken_for_one(cli, title, damping):
    write(title, [1], [2, damping, 3000])
    model = rtctl.identify("a.csv", input="u", output=3).model
    assert (model.damping, model.stiffness) == pytest.approx((damping, 3000), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("title", "numerator", "denominator", "truth"),
    [
        ("y [m]", [1, 0], [2, 20, 3000], "speed"),
        ("y", [1, 0, 0], [2, 20, 3000], "acceleration"),
        ("y [m/s]", [1], [2, 20, 3000], "position"),
    ],
)
def test_an_output_that_fits_far_better_as_something_else_is_refused(
    cli, title, numerator, denominator, truth
):
    write(title, numerator, denominator)
    done = cli("identify", "a.csv", *COLUMNS)
    assert done.status == 2 and f"--measures {truth}" in done.err and Path("a_bode.png").exists()


@pytest.mark.parametrize(
    ("title", "word", "remedy"), [("y [mm]", "speed", "--unit"), ("y", "sped", "acceleration")]
)
def test_a_measures_that_is_unknown_or_against_the_unit_is_refused(cli, title, word, remedy):
    write(title, [K], MOTOR)
    done = cli("identify", "a.csv", *COLUMNS, "--measures", word)
    assert done.status == 2 and remedy in done.err


def test_design_red_takes_no_speed_for_a_position(cli):
    write("y [rpm]", [K], MOTOR)
    done = cli("design", "red", "a.csv", "--output", "y")
    assert done.status == 2 and "speed" in done.err and "--output" in done.err


def write_speed_loop(counts):
    """A PI speed loop on an encoder's counts, between ±5 rad/s.

    Inertia 0.02, damping 0.04 and friction 0.1.
    """
    step = 2 * np.pi / counts
    substeps = 10
    references = np.repeat(np.random.default_rng(2).choice([-5.0, 5.0], 24), 300)
    angle = speed = torque = integral = reading = 0.0
    rows = []
    for row, reference in enumerate(references):
        counted = (step * np.floor(angle / step) - reading) / 1e-3
        reading += 1e-3 * counted
        integral += 6e-3 * (reference - counted)
        command = 0.6 * (reference - counted) + integral
        rows.append((1e-3 * row, reference, command, counted, reading))
        for _ in range(substeps):
            torque += (command - torque) * (1 - np.exp(-1 / substeps))
            speed += 1e-3 / substeps * (torque - 0.04 * speed - 0.1 * np.sign(speed)) / 0.02
            angle += 1e-3 / substeps * speed
    np.savetxt(
        "a.csv",
        rows,
        delimiter=",",
        header="t [s],r,u [N m],speed [rad/s],angle [rad]",
        comments="",
    )


@pytest.mark.parametrize(
    ("output", "excitation"), [("angle", "r"), ("angle", None), ("speed", "r")]
)
def test_an_encoders_counts_make_no_mode_and_hide_no_friction(cli, output, excitation):
    write_speed_loop(4096)
    result = rtctl.identify("a.csv", input="u", output=output, excitation=excitation)
    model = result.model
    assert (model.mass, model.damping, model.coulomb) == pytest.approx((0.02, 0.04, 0.1), rel=0.02)
    assert not model.modes and not result.doubts


@pytest.mark.parametrize(("drift", "spring"), [(0.2, 0), (0, 0.02)])
def test_a_load_that_rises_at_a_steady_speed_is_no_spring(cli, drift, spring):
    """The spring takes up a motion that begins from rest, which no drift can mimic."""
    inputs = 6 + VOLTS / 12
    state = signal.StateSpace(
        [[0, 1], [-spring / 0.004, -1 / TAU]], [[0], [1 / 0.004]], [[0, 1]], [[0]]
    )
    speed = signal.lsim(state, inputs - drift * TIME, TIME, [0, 120 * (not spring)], interp=False)[
        1
    ]
    speed += np.random.default_rng(1).normal(0, 0.05, len(TIME))
    np.savetxt(
        "a.csv",
        np.c_[TIME, inputs, speed],
        delimiter=",",
        header="t [s],u [V],y [rad/s]",
        comments="",
    )
    model = rtctl.identify("a.csv", input="u", output="y").model
    assert (model.mass, model.damping, model.stiffness) == pytest.approx(
        (0.004, 0.05, spring), rel=0.02
    )


def write_response(title, gain_of):
    hertz = np.geomspace(0.2, 60, 60)
    gain = gain_of(2j * np.pi * hertz) * np.exp(
        np.random.default_rng(2).normal(0, 0.003, 120).view(complex)
    )
    rows = np.c_[hertz, np.abs(gain), np.angle(gain, deg=True)]
    if "dB" in title:
        rows[:, 1] = 20 * np.log10(rows[:, 1])
    np.savetxt("a.csv", rows, delimiter=",", header=f"f [Hz],{title},phase [deg]", comments="")


@pytest.mark.parametrize(
    ("title", "factor", "power", "measures"),
    [
        ("gain [rpm/V]", 30 / np.pi, 1, None),
        ("gain [rad/(V s)]", 1, 1, None),
        ("gain [g/V]", 1 / 9.80665, 2, None),
        ("gain [dB]", 1, 1, "speed"),
    ],
)
def test_a_frequency_response_of_a_speed_or_an_acceleration(cli, title, factor, power, measures):
    write_response(title, lambda s: factor * s**power * K / (s * (TAU * s + 1)))
    result = rtctl.identify("a.csv", measures=measures)
    assert (result.model.K, result.model.tau) == pytest.approx((K, TAU), rel=0.01)
    assert np.isnan(result.response.coherence).all()


def test_a_speeds_response_in_plain_decibels_is_refused(cli):
    write_response("gain [dB]", lambda s: K / (TAU * s + 1) / (0.004 * s + 1))
    with pytest.raises(rtctl.RtctlError, match="--measures speed"):
        rtctl.identify("a.csv")
