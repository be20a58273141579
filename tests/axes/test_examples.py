"""The shipped examples of other rigs run simulated and on the HIL bench, and replay."""

import control
import numpy as np
import pytest

import rtctl
from tests.support import (
    CONFIGS,
    GENTLE,
    cause_of,
    command,
    during_experiment,
    experiment,
    faults,
    sets,
    simulated,
)


def contour_error(result):
    x, y = (during_experiment(result, f"{axis}.true_position", 1.0) for axis in "xy")
    return np.sqrt(np.mean((np.hypot(x, y) - 0.005) ** 2))


def check_circle(result):
    assert contour_error(result) < 20e-6


def check_speed(result):
    angle = during_experiment(result, "true_position")
    for second in (1.5, 2.5):  # before the load, and under it
        turned = angle[round((second + 0.4) * 5000)] - angle[round(second * 5000)]
        assert turned / 0.4 == pytest.approx(40 * np.pi, rel=2e-3)
    # Its torque meets the friction, and the damping that is not back EMF.
    amperes = (1.5e-3 + (2.2e-4 - 0.042**2 / 8.4) * 40 * np.pi) / 0.042
    assert during_experiment(result, "current", 2.5).mean() == pytest.approx(amperes, rel=0.02)


def check_balance(result):
    tilt = np.degrees(during_experiment(result, "tilt"))
    assert tilt[0] == pytest.approx(3, abs=0.2) and np.abs(tilt[10_000:]).max() < 1


def check_tracking(result):
    true, wanted = (during_experiment(result, name) for name in ("true_position", "reference"))
    assert np.ptp(wanted) > 9e-4 and np.abs(true - wanted).max() < 2e-5


EXAMPLES = {"xy_circle": check_circle, "motor_speed": check_speed, "furuta_lqr": check_balance}
EXAMPLES |= {"flexure_move": check_tracking, "flexure_path": check_tracking}


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("where", ["sim", pytest.param("hil", marks=pytest.mark.long)])
def test_an_example_does_its_job_and_replays(tmp_path, shm, name, where):
    bench = ["rig.driver.type=hil", "rig.driver.clock=virtual", "rig.realtime.unresponsive=60 s"]
    flags = ["--fast"] if where == "sim" else sets(GENTLE + bench)
    done = command("run", CONFIGS / f"{name}.yaml", "-o", tmp_path / "a.h5", *flags)
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    result = rtctl.open_log(tmp_path / "a.h5")
    assert result.header.attributes["driver"] == where
    EXAMPLES[name](result)
    assert rtctl.replay(result).identical


@pytest.mark.parametrize("name", ["flexure_move", "flexure_path"])
def test_the_flexure_needs_its_notch_and_gains_from_its_feedforward(name):
    whole, unfed = (
        simulated(name, *keys).metrics["rms_error"] for keys in ([], ["feedforward=none"])
    )
    assert whole < 0.1 * unfed
    ringing = simulated(name, "filters=[]")
    assert ringing.status == "tripped" or ringing.metrics["rms_error"] > 10 * whole


def test_cross_coupling_makes_the_circle_rounder():
    uncoupled = simulated("xy_circle", "blocks.x_demand.gain.1=0", "blocks.y_demand.gain.1=0")
    assert contour_error(simulated("xy_circle")) < 0.5 * contour_error(uncoupled)


def test_the_motors_emergency_stop_cuts_output_and_power_at_once():
    result = simulated("motor_speed", faults("{type: emergency_stop, at: 1 s}"))
    signals = result.signals
    assert (cause_of(result), result.trip_source) == ("emergency_stop", "button")
    assert signals["time"][-1] == pytest.approx(1)
    assert signals["output"][-2] > 4 and (signals["output"][-1], signals["power"][-1]) == (0, 0)


def test_the_motors_energy_is_that_of_its_logged_current():
    result = simulated("motor_speed")
    joules = 8.4 * np.square(during_experiment(result, "current", 1.0)).sum() / 5000
    assert result.metrics_between(1.0)["coil_energy"] == pytest.approx(joules, rel=0.05)
    assert result.metrics["rms_error"] is None


def test_the_pendulums_gain_is_the_lqr_of_its_published_model_and_it_falls_without():
    arm, rod, coupling = (
        (0.095 / 12 + 0.024) * 0.085**2,
        0.024 * 0.129**2 / 3,
        0.024 * 0.129 * 0.085 / 2,
    )
    inverse = np.linalg.inv([[arm, -coupling], [-coupling, rod]])
    forces = np.array(
        [[0, 0, -2.7e-4 - 0.042**2 / 8.4, 0], [0, 0.024 * 9.81 * 0.129 / 2, 0, -5e-5]]
    )
    A, B = np.r_[np.eye(2, 4, 2), inverse @ forces], np.r_[0, 0, inverse[:, 0] * 0.042 / 8.4]
    assert (A[2, 1], A[3, 1], B[2], B[3]) == pytest.approx(
        (149.275, 261.609, 49.728, 49.149), rel=1e-4
    )
    gain = control.lqr(A, B[:, None], np.eye(4), 1)[0][0]
    assert experiment("furuta_lqr").blocks["lqr"].gains().weights[:4] == pytest.approx(
        -gain, rel=2e-3
    )
    fallen = simulated("furuta_lqr", "controller=open_loop")
    assert (cause_of(fallen), fallen.trip_source) == ("reading_out_of_range", "tilt")
