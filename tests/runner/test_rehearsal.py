import numpy as np
import pytest

from rtctl.runner.engine import rehearsal
from rtctl.runner.engine.limit_margins import LimitMargins
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse, rehearse_change
from rtctl.runner.engine.rehearsal_trial import LiveSnapshot
from rtctl.runner.engine.unpaced import open_simulation
from rtctl.views import progress as status
from tests.support import BENCH, CONFIGS, FIVE_VOLTS, cause_of, experiment, sets, simulated


def on_bench(name, *overrides):
    return experiment(name, *BENCH, *overrides)


@pytest.mark.parametrize("name", ["step", "sine_pid", "chirp_chosm", "chirp_pid_tuned", "red"])
def test_a_shipped_experiment_passes_without_a_warning(name):
    assert rehearse(on_bench(name)) == []


def test_a_loop_that_oscillates_at_its_limit_is_refused(cli):
    words = [
        "check",
        CONFIGS / "step.yaml",
        "--set",
        "controller.kp=1e5",
        "--set",
        "rig.limits.output=[-5, 5]",
    ]
    refused = cli(*words, *sets(BENCH))
    assert refused.status == 2 and "saturation" in refused.err and "jammed" not in refused.err
    warned = cli(*words, "--json")  # as the run itself would on this rig
    assert (
        warned.status == 0 and "On a HIL or hardware rig this trips" in warned.json["warnings"][0]
    )


def test_a_run_that_only_one_noise_lets_pass_is_refused():
    marginal = ["disturbance.fade_in=8.5", "rig.limits.output=[-5, 5]"]
    seeds = (f"rig.driver.seed={seed}" for seed in range(200))
    lucky = next(
        seed for seed in seeds if simulated("chirp_chosm", *marginal, seed).status == "completed"
    )
    with pytest.raises(WouldTrip, match=r"with other noise \(seed \d+\): position_window"):
        rehearse(experiment("chirp_chosm", *marginal, lucky))


def test_a_plant_a_fifth_off_that_would_trip_gives_a_warning():
    """Open loop, the amplitude is K E / ω = 7.3 mm; with a fifth less damping it is 9.1 mm, and
    the room is 8.5.
    """
    swing = ["controller=open_loop", "disturbance.amplitude=1.8 V", "duration=6 s"]
    (warning,) = rehearse(on_bench("sine_pid", *swing))
    assert "20 % off" in warning and "-20 % damping" in warning and "position_window" in warning
    assert rehearse(on_bench("sine_pid", *swing, "disturbance.amplitude=1.5 V")) == []


@pytest.mark.parametrize(
    ("near", "far", "key"),
    [
        (
            "rig.limits.position=[0.5 mm, 10.8 mm]",
            "rig.limits.position=[0.5 mm, 11.5 mm]",
            "limits.position",
        ),
        (
            "rig.limits.position=[7.8 mm, 17 mm]",
            "rig.limits.position=[7 mm, 17 mm]",
            "limits.position",
        ),
        ("rig.limits.output=[-5 V, 2.6 V]", "rig.limits.output=[-5 V, 3.2 V]", "limits.output"),
        ("rig.limits.coil_current=0.235 A", "rig.limits.coil_current=0.3 A", "limits.coil_current"),
    ],
)
def test_coming_close_to_a_limit_gives_a_warning(near, far, key):
    def close(limit):
        return [
            warning
            for warning in rehearse(on_bench("step", limit))
            if "close to a limit" in warning
        ]

    assert key in close(near)[0] and close(far) == []


@pytest.mark.parametrize(
    "coarse", ["rig.driver.sensor_resolution=2 mm", "rig.driver.output_resolution=9 V"]
)
def test_it_has_the_converters_steps(coarse):
    assert cause_of(simulated("step", coarse)) != "completed"
    with pytest.raises(WouldTrip):
        rehearse(on_bench("step", coarse))


def test_a_run_that_could_not_be_stopped_early_is_refused():
    """It ends where the carriage turns, so only a stop finds it fast. The given limit leaves
    little to brake.
    """
    swing = "reference={type: sine, offset: 9 mm, amplitude: 6 mm, frequency: 8 Hz, fade_in: 1 s}"
    loose = [
        swing,
        "controller={type: pid, kp: 5000, kd: 40}",
        "differentiator=lowpass",
        "disturbance=0",
    ]
    loose += ["rig.plant={damping: 2, gravity: 0}", "duration=2.031 s"]
    weak = ["rig.limits.transfer_output=0.4 V"]
    assert simulated("sine_pid", *loose, *weak).status == "completed"
    with pytest.raises(WouldTrip, match=r"if it were stopped at t = .*limits.transfer_output"):
        rehearse(on_bench("sine_pid", *loose, *weak))
    rehearse(on_bench("sine_pid", *loose))


def test_judging_a_change_takes_no_more_ticks_late_in_a_run_than_early(monkeypatch):
    chosen, played = on_bench("sine_pid", "duration=2 h"), []
    monkeypatch.setattr(rehearsal, "_LIVE_HORIZON", 40.0)
    monkeypatch.setattr(
        LimitMargins,
        "add",
        lambda _, rows: played.append(np.rint(5000 * (rows["time"][[0, -1]] + 3))),
    )
    counts = []
    with open_simulation(experiment("sine_pid", "duration=2 h"), capacity=1024) as run:
        for tick in (20_000, 2_000_000):
            run.machine.run(tick)
            played.clear()
            present = LiveSnapshot(run.machine.state(), tick - 1, {"": chosen.rig.plant.hold})
            assert "for the next 40 s" in rehearse_change(chosen, run.machine.program, present)[-1]
            assert np.min(played) == tick
            counts.append(np.sum(np.diff(played) + 1))
    assert counts[0] == counts[1]


def test_check_shows_progress_once_it_has_taken_a_while(cli, monkeypatch):
    monkeypatch.setattr(status, "_REHEARSAL_LINE_DELAY", 1e9)
    assert cli("check", CONFIGS / "step.yaml").err == ""
    monkeypatch.setattr(status, "_REHEARSAL_LINE_DELAY", 0.0)
    assert "step rehearsing" in cli("check", CONFIGS / "step.yaml").err


def test_a_slow_oscillation_that_is_seldom_at_the_limit_is_refused_but_a_clipped_signal_is_not():
    slow = ["controller={type: pid, kp: 100, ki: 20000}", "duration=30 s"]
    assert simulated("step", FIVE_VOLTS, *slow, "rig.limits.oscillation=none").status == "completed"
    with pytest.raises(WouldTrip, match="oscillates by itself"):
        rehearse(on_bench("step", *slow))
    assert "limits.output" in rehearse(on_bench("sine_pid", "rig.limits.output=[-5 V, 2.15 V]"))[0]
