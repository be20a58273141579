import numpy as np
import pytest

import rtctl
from benchmarks import learning
from rtctl.commissioning.learn.update_law import Learner
from tests.refusals import mentions
from tests.support import CONFIGS, faults, sets

MOVE = CONFIGS / "flexure_move.yaml"
pytestmark = pytest.mark.usefixtures("shm")


@pytest.mark.long
@pytest.mark.parametrize("off", [0.8, 1.2])
def test_ten_trials_cut_the_error_a_hundred_times_on_a_wrong_model_without_the_mode(tmp_path, off):
    learnt = learning.flexure(tmp_path, off)
    logged = [rtctl.open_log(log).metrics["rms_error"] for log in learnt.logs]
    assert learnt.status == "completed" and learnt.simulated and len(logged) <= 10
    assert learnt.rms_errors == pytest.approx(logged, rel=1e-6)
    assert logged[learnt.best - 1] == min(logged) < logged[0] / 100
    assert learnt.noise == pytest.approx(20e-9, rel=0.15)
    assert rtctl.replay(learnt.logs[-1]).identical


def test_the_written_experiment_gives_the_best_error_from_anywhere(cli, tmp_path, monkeypatch):
    facts = cli("learn", MOVE, "-o", "out", "--fast", "--json").json
    monkeypatch.chdir("/")
    again = rtctl.simulate(rtctl.load(tmp_path / facts["experiment"]))
    assert again.metrics["rms_error"] == pytest.approx(min(facts["rms_errors"]), rel=0.1)
    assert facts["converged"] and (tmp_path / facts["figure"]).stat().st_size


def test_a_simulated_sensors_noise_is_not_learnt(tmp_path):
    learnt = rtctl.learn(
        MOVE, tmp_path, overrides=["rig.driver.noise=1 um", "expect=[]"], fast=True
    )
    signals = [rtctl.open_log(log).signals for log in learnt.logs[:2]]
    first, second = (each["position"] - each["true_position"] for each in signals)
    assert (
        abs(np.corrcoef(first[:9000], second[:9000])[0, 1]) < 0.1
        and min(learnt.rms_errors) > 0.95e-6
    )


def test_a_worse_trial_leaves_the_best_table(tmp_path, monkeypatch):
    sound, tables = Learner.proposal, []

    def spoilt(learner):
        tables.append(sound(learner) + (0.005 * np.sin(np.arange(5000) / 50) if tables else 0))
        return tables[-1]

    monkeypatch.setattr(Learner, "proposal", spoilt)
    learnt = rtctl.learn(MOVE, tmp_path, trials=3, fast=True)
    assert learnt.best == 2 and learnt.rms_errors[2] > learnt.rms_errors[1]
    assert np.array_equal(np.loadtxt(learnt.table, delimiter=",", skiprows=1)[:, 1], tables[0])


def test_a_table_that_would_trip_is_never_run(tmp_path, monkeypatch):
    monkeypatch.setattr(Learner, "proposal", lambda learner: np.linspace(0, 1, 5000).round() * 3.5)
    learnt = rtctl.learn(MOVE, tmp_path, fast=True)
    assert (learnt.status, len(learnt.logs)) == (
        "failed",
        1,
    ) and "no further table" in learnt.warnings[-1]
    assert learnt.experiment is None and not list(tmp_path.glob("learnt*"))


def test_an_unstable_loop_gets_no_table(tmp_path):
    """Without its notch, the loop rings the flexure's mode up."""
    unstable = ["filters=[]"]
    assert rtctl.simulate(rtctl.load(MOVE, None, unstable)).status == "tripped"
    learnt = rtctl.learn(MOVE, tmp_path, overrides=unstable, fast=True)
    assert (learnt.status, learnt.logs, learnt.table) == (
        "failed",
        [],
        None,
    ) and "unstable" in learnt.reason


def test_one_axis_of_two_learns_behind_friction(tmp_path):
    move = {
        "type": "move",
        "points": [0, 0.004, 0],
        "speed": 0.02,
        "acceleration": 0.3,
        "jerk": 10,
        "dwell": 0.2,
    }
    task = "{type: pid, kp: 4000, ki: 4e4, kd: 30}"
    (config := tmp_path / "xy.yaml").write_text(
        f"rig: {CONFIGS / 'rigs/xy.yaml'}\nduration: 1.5 s\n"
        f"axes:\n  x: {{reference: {move}, controller: {task}}}\n  y: {{controller: {task}}}"
    )
    with pytest.raises(rtctl.RtctlError, match="--axis"):
        rtctl.learn(config, tmp_path / "out", fast=True)
    learnt = rtctl.learn(config, tmp_path / "out", axis="x", fast=True)
    metrics = rtctl.simulate(rtctl.load(learnt.experiment)).metrics
    assert metrics["x.rms_error"] < learnt.rms_errors[0] / 10


def test_a_trip_ends_it(cli):
    done = cli(
        "learn",
        MOVE,
        "-o",
        "out",
        "--fast",
        "--json",
        *sets([faults("{type: sensor_nan, at: 0.5 s}")]),
    )
    assert (done.status, done.json["status"], done.json["table"], len(done.json["logs"])) == (
        3,
        "tripped",
        None,
        1,
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([MOVE, "--trials", "1"], "--trials"),
        ([MOVE, "--set", "duration=5 ms"], "duration"),
        ([CONFIGS / "motor_speed.yaml"], "reference"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, tmp_path, words, message):
    done = cli("learn", *words, "-o", "out", "--fast")
    assert done.status == 2 and message in done.err and not list(tmp_path.glob("out/*"))


def test_an_earlier_result_is_not_replaced(cli, tmp_path):
    (tmp_path / "learnt.yaml").write_text("mine")
    done = cli("learn", MOVE, "-o", ".", "--fast")
    assert (
        done.status == 2
        and mentions(done.err, "learnt.yaml")
        and (tmp_path / "learnt.yaml").read_text() == "mine"
    )
