"""Friction must not hide an unstable loop from the rehearsal, or from `tune`."""

from pathlib import Path

import control
import numpy as np
import pytest

import rtctl
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse
from tests.axes.rigs import QUICK, loaded
from tests.support import experiment

STAGE = {"mass": 1.2, "damping": 10, "friction": "3 N", "force_constant": 17.16, "resistance": 5.23}
STAGE |= {"coil_time_constant": "1.2 ms", "stroke": [-0.02, 0.02], "rest": "anywhere"}
RIG = {
    "driver": {"type": "hil", "clock": "virtual", "noise": "0.1 um"},
    "plant": STAGE,
    "transfer": QUICK,
}
RIG["limits"] = {"output": [-10, 10], "coil_current": 1}
JOB = {"duration": 0.5, "reference": 0, "differentiator": {"type": "lowpass", "cutoff": "200 Hz"}}


def rightmost_pole(kp, ki, kd, gain=1.0):
    """Of the loop without friction, by python-control, with 1.5 samples of delay."""
    s = control.tf("s")
    plant = (
        gain
        * 17.16
        / 5.23
        / (1.2 * s**2 + 10 * s)
        / (1.2e-3 * s + 1)
        * control.tf(*control.pade(3e-4, 2))
    )
    law = kp + kd * s / (s / (400 * np.pi) + 1) + (ki / s if ki else 0)
    return control.feedback(plant * law).poles().real.max()


def pid(kp, ki, kd):
    return JOB | {"controller": {"type": "pid", "kp": kp, "ki": ki, "kd": kd}}


@pytest.mark.parametrize(
    "gains",
    [
        (1e5, 1e7, 1.5),
        (4e4, 1e4, 96),
        (1e4, 1e3, 8),
        (1e4, 1e3, 20),
        (300, 6000, 1),
        (300, 1000, 1),
        (5, 60, 0),
        (5, 10, 0),
        (1000, 1000, 1500),
        (1000, 1000, 100),
    ],
)
def test_the_rehearsal_refuses_just_the_loops_that_are_unstable(tmp_path, gains):
    job = loaded(tmp_path, pid(*gains), RIG)
    if rightmost_pole(*gains) > 0:
        with pytest.raises(WouldTrip, match="oscillates"):
            rehearse(job)
    else:
        assert not any("pulse" in warning for warning in rehearse(job))


def test_friction_does_hide_that_from_the_experiment_itself(tmp_path):
    job = loaded(
        tmp_path,
        pid(1e4, 1e3, 8),
        RIG,
        "rig.driver={type: sim, noise: 0.1 um}",
        "rig.limits.saturation=0.75",
    )
    result = rtctl.simulate(job)
    assert result.status == "completed" and result.metrics["peak_error"] < 1e-6
    assert not rehearse(loaded(tmp_path, pid(1e4, 1e3, 8), RIG, "rig.limits.oscillation=none"))


def test_a_reversed_controller_that_friction_holds_is_refused(tmp_path):
    job = JOB | {"controller": {"type": "signal", "from": "p"}}
    job["blocks"] = {"p": {"type": "gain", "input": "error", "gain": 300}}
    with pytest.raises(WouldTrip, match="away from its reference"):
        rehearse(loaded(tmp_path, job, RIG))


@pytest.mark.parametrize(
    "name", ["chirp_chosm", "chirp_chosm_tuned", "chirp_pid_tuned", "furuta_lqr", "flexure_move"]
)
def test_shipped_loops_recover(name):
    warnings = rehearse(
        experiment(name, "duration=1 s", "expect=[]", "rig.limits.saturation=0.75 s", *_still(name))
    )
    assert not any("pulse" in warning for warning in warnings)


def _still(name):
    return ["disturbance=0"] if name.startswith("chirp") else []


def test_an_open_loop_that_a_pulse_throws_against_its_stop_is_not_refused(tmp_path):
    rehearse(loaded(tmp_path, JOB | {"controller": "open_loop"}, RIG, "rig.plant.damping=0.1"))


def tune(cli, tmp_path, gains):
    wave = {"type": "sine", "amplitude": 1.2, "frequency": "2 Hz"}
    loaded(tmp_path, pid(1000, 1000, 10) | {"disturbance": wave}, RIG)
    Path("s.yaml").write_text(
        f"experiment: job.yaml\nvary: {{mass: 10 %}}\ntune: {{{gains}, generations: 3, checks: 2}}"
    )
    return cli("tune", "s.yaml", "--workers", 1, "--json")


def test_tune_gives_gains_with_a_margin_though_unstable_ones_score_better(cli, tmp_path):
    done = tune(cli, tmp_path, "gains: {controller.kp: [300, 1e5], controller.ki: [100, 1e7]}")
    kp, ki = done.json["gains"].values()
    assert done.status == 0 and kp > 3000
    assert max(rightmost_pole(kp, ki, 10, gain) for gain in (0.85, 1, 1.15)) < 0
    assert cli("check", "tuned.yaml").status == 0


def test_tune_gives_none_if_all_in_its_range_are_unstable(cli, tmp_path):
    done = tune(cli, tmp_path, "gains: {controller.kp: [3e4, 1e5]}")
    assert rightmost_pole(3e4, 1000, 10) > 0
    assert (done.status, done.json["gains"], done.json["promise"]) == (1, None, None)
    assert "lower gains" in done.err and not Path("tuned.yaml").exists()
