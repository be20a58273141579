"""With its excitation, `identify` is not misled by forces that a closed-loop record lacks."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal

import rtctl
from benchmarks import plants
from tests.support import simulated

STEP = 1e-3
S = control.tf("s")
COLUMNS = ("--input", "u", "--output", "y")


def write(
    plant, controller, injected, load, reference=0.0, noise=1e-7, sensor=lambda position: position
):
    """A sampled loop, whose input reaches the plant one sample late.

    The load is left out of the file.
    """
    plant = control.c2d(control.ss(plant), STEP)
    late = control.ss(control.tf(1, [1, 0], STEP))
    controller = control.c2d(control.ss(controller), STEP, "tustin")
    noises = np.random.default_rng(5).normal(0, noise, len(injected))
    command = injected + control.forced_response(controller, U=reference - noises).outputs
    forces = control.forced_response(late, U=command).outputs + load
    position = control.forced_response(control.feedback(plant, late * controller), U=forces).outputs
    inputs = command - control.forced_response(controller, U=position).outputs
    rows = np.c_[STEP * np.arange(len(inputs)), injected, inputs, sensor(position) + noises]
    np.savetxt("a.csv", rows, delimiter=",", header="t [s],d,u [N],y [m]", comments="")


def write_stage(drift, rows=16_000, **more):
    """2 kg and 20 N s/m."""
    random = np.random.default_rng(3)
    injected = np.repeat(random.choice([-6.0, 6.0], rows // 20), 20)
    walk = np.cumsum(random.normal(size=rows))
    controller = (3000 + 8000 / S + 100 * S) / (S / 400 + 1)
    write(
        1 / (2 * S**2 + 20 * S),
        controller,
        injected,
        1.5 + drift * (walk - walk.mean()) / walk.std(),
        **more,
    )


@pytest.mark.parametrize("drift", [0, 3])
def test_a_drifting_load_does_not_bias_the_stage(cli, drift):
    write_stage(drift)
    done = cli("identify", "a.csv", *COLUMNS, "--excitation", "d", "--json")
    result = done.json
    assert (done.status, result["instrumented"], result["stiffness"], result["coulomb"]) == (
        0,
        bool(drift),
        0,
        0,
    )
    assert result["mass"] == pytest.approx(2, rel=0.01)
    assert abs(result["damping"] - 20) < 3 * result["uncertainty"]["damping"] < 2
    assert result["hold"] == pytest.approx(-1.5, abs=0.02)


@pytest.mark.long
def test_without_the_excitation_such_a_record_ends_badly_and_asks_for_it(cli):
    write_stage(9, rows=4000)
    done = cli("identify", "a.csv", *COLUMNS)
    assert done.status in (1, 2) and "--excitation" in done.err and Path("a_bode.png").exists()


@pytest.mark.long
def test_a_column_that_was_not_injected_is_no_instrument(cli):
    write_stage(9, rows=4000)
    rows = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    rows[:, 1] = np.random.default_rng(0).normal(size=len(rows))
    np.savetxt("a.csv", rows, delimiter=",", header="t [s],d,u [N],y [m]", comments="")
    done = cli("identify", "a.csv", *COLUMNS, "--excitation", "d")
    assert done.status in (1, 2) and "not follow" in done.err and "--excitation" in done.err


@pytest.mark.parametrize("ripple", [0, 0.3])
def test_a_ripple_at_constant_speed_does_not_bias_two_inertias(cli, ripple):
    time = STEP * np.arange(12_000)
    omega = 2 * np.pi * 53
    plant = 1 / (4e-4 * S**2 + 6e-4 * S) + 0.8 / 4e-4 / (S**2 + 0.04 * omega * S + omega**2)
    injected = np.random.default_rng(1).normal(0, 0.1, len(time))
    load = ripple * (np.sin(48 * time) + 0.3 * np.sin(96 * time + 1))
    write(plant, (0.3 + 0.015 * S) / (S / 150 + 1), injected, load, reference=20 * time, noise=1e-5)
    result = rtctl.identify("a.csv", input="u", output="y", excitation="d")
    (mode,) = result.model.modes
    assert (result.model.mass, mode.frequency, mode.gain) == pytest.approx(
        (4e-4, omega, 0.8), rel=0.01
    )
    assert result.model.mu + result.model.delay == pytest.approx(
        1e-3 if result.input_held else 1.5e-3, abs=5e-5
    )
    assert result.instrumented == bool(ripple) and not result.doubts


@pytest.mark.long
@pytest.mark.parametrize("play", [7e-4, 1.1e-3])
def test_backlash_does_not_pass_for_a_load_or_a_mode(cli, play):
    def behind_play(position):
        load = [0.0]
        for motor in position[1:]:
            load.append(min(max(load[-1], motor - play), motor + play))
        return np.array(load)

    write_stage(0, rows=6000, sensor=behind_play)
    assert cli("identify", "a.csv", *COLUMNS, "--excitation", "d").status in (1, 2)


@pytest.mark.long
def test_a_log_under_a_load_that_no_signal_holds():
    pulses = [
        f"{{type: load_step, at: {at}, duration: {duration}, size: {force} N}}"
        for at, duration, force in [(1, 2, 3), (3.5, 1, -2), (5, 2.5, 2)]
    ]
    plant = "rig.driver.true_plant={mass: 0.7 kg, damping: 60, friction: 0.4 N, delay: 1 ms}"
    keys = [
        "duration=10 s",
        "controller={type: pid, kp: 1500, ki: 5000}",
        f"rig.driver.faults=[{', '.join(pulses)}]",
    ]
    result = rtctl.identify(simulated("identify_multisine", plant, *keys))
    assert (result.model.mass, result.model.damping) == pytest.approx((0.7, 60), rel=0.02)
    assert (
        result.model.coulomb == pytest.approx(0.4, rel=0.1)
        and result.instrumented
        and not result.doubts
    )


@pytest.mark.long
@pytest.mark.parametrize("number", [0, 11, 2, 3, 39])
def test_closed_loop_cases_of_the_campaign(tmp_path, number):
    """Number 11 has a ripple over the position, which an instrument alone takes for 18 % of the
    damping.
    """
    result, plant = plants.identified_from_record(number, tmp_path)
    for figure in plants.figures(result.model, plant):
        assert abs(figure.error) <= figure.allowed, figure
    assert not result.doubts


@pytest.mark.long
@pytest.mark.parametrize("kind", ["noise", "walk", "echo", "spike"])
@pytest.mark.parametrize("measures", ["position", "acceleration"])
def test_data_of_no_plant_end_without_a_model_or_a_traceback(cli, kind, measures):
    random = np.random.default_rng(0)
    inputs = signal.lfilter([1], [1, -0.9], random.normal(size=1500))
    outputs = {
        "noise": random.normal(size=1500),
        "walk": 1e12 * np.cumsum(np.cumsum(random.normal(size=1500))),
        "echo": np.roll(inputs, -40),
        "spike": 1.0 * (np.arange(1500) == 700),
    }[kind]
    np.savetxt(
        "a.csv",
        np.c_[STEP * np.arange(1500), inputs, outputs],
        delimiter=",",
        header="t,u,y",
        comments="",
    )
    done = cli("identify", "a.csv", *COLUMNS, "--excitation", "u", "--measures", measures)
    assert done.status in (1, 2) and "Traceback" not in done.err
