import numpy as np
import pytest

from tests.support import T, during_experiment, simulated

HEAVIER = "rig.driver.true_plant={mass: 0.646 kg}"


def test_a_run_lifts_the_carriage_and_sets_it_down_gently():
    signals = simulated("sine_pid").signals
    phase, true, time = signals["phase"], signals["true_position"], signals["time"]
    assert np.bincount(phase).tolist() == [15000, 100000, 7501]
    assert (time[phase == 0] < 0).all() and time[15000] == 0
    assert true[0] == 0 and true[15000] == pytest.approx(0.009, abs=5e-6)
    assert true[-1] < 1e-5 and np.abs(np.diff(true[-500:])).max() / T < 2e-3
    assert signals["output"][-1] == 0


@pytest.mark.parametrize(
    "controller", ["open_loop", "{type: pid, kp: 100}", "{type: chosm, L: 0.4}"]
)
def test_hand_over_is_bumpless_when_the_weight_is_wrong(controller):
    result = simulated(
        "sine_pid", f"controller={controller}", "disturbance=0", "duration=1 s", HEAVIER
    )
    assert during_experiment(result, "feedforward")[0] == pytest.approx(
        0.646 * 9.81 * 5.23 / 17.16, abs=2e-3
    )
    assert abs(during_experiment(result, "control").mean()) < 0.01
    assert np.abs(during_experiment(result, "error")).max() < 6e-5


def test_output_is_continuous_into_the_park():
    signals = simulated("sine_pid", "duration=5.1 s").signals
    first = np.argmax(signals["phase"] == 2)
    assert abs(signals["disturbance"][first - 1]) > 0.5
    assert signals["output"][first] == pytest.approx(signals["output"][first - 1], abs=1e-12)


def test_output_is_the_clamped_sum_and_the_integrator_does_not_wind_up():
    result = simulated(
        "step", "rig.limits.output=[-1, 1.8]", "rig.transfer.lift=4", "reference.amplitude=6 mm"
    )
    signals = result.signals
    wanted = (signals["control"] + signals["disturbance"] + signals["feedforward"])[:-1]
    assert (wanted > 1.8).sum() > 1000
    np.testing.assert_array_equal(signals["output"][:-1], np.clip(wanted, -1, 1.8))
    assert during_experiment(result, "error").max() < 0.3e-3


@pytest.mark.parametrize(
    "plant",
    [
        "{damping: 5}",
        "{mass: 1.2 kg, damping: 300}",
        "{friction: 1 N, delay: 10 samples}",
        "{gravity: 0}",
    ],
)
def test_the_hold_pid_serves_other_plants(plant):
    result = simulated("sine_pid", f"rig.plant={plant}", "disturbance=0", "duration=0.1 s")
    assert result.status == "completed"
    assert abs(during_experiment(result, "error")[0]) < 1e-4
