"""Identification, design and prediction follow the axis that is chosen, and its units."""

from pathlib import Path

import numpy as np
import pytest

import rtctl
from tests.refusals import mentions
from tests.support import CONFIGS

# The true motor has 1.5 times the model's inertia, and 0.8 times its damping.
RIG = """
driver: {type: sim, noise: 1e-6, axes: {turn: {true_plant: {inertia: 3e-4, damping: 8e-3}}}}
axes:
  lift: {plant: {preset: paper, mass: 0.6 kg}}
  turn:
    plant: {preset: paper, inertia: 2e-4, damping: 1e-2, torque_constant: 0.05, amplifier: current,
            coil_time_constant: 1 ms}
    limits: {coil_current: 3 A}
"""
EXPERIMENT = """
rig: rig.yaml
axes:
  lift: {controller: {type: pid, kp: 400, ki: 2000, kd: 2}}
  turn:
    reference: 0
    differentiator: {type: lowpass, cutoff: 500 Hz}
    controller: {type: pid, kp: 2}
    disturbance: {type: stepped_sine, start: 5 rad/s, end: 1500 rad/s, steps: 12,
      periods: 3, amplitude: 0.5 A}
"""


@pytest.fixture
def lab(cli):
    Path("rig.yaml").write_text(RIG)
    Path("e.yaml").write_text(EXPERIMENT)
    return cli


@pytest.fixture
def log(lab):
    return rtctl.run(rtctl.load("e.yaml"), "e.h5", fast=True).path


@pytest.mark.long
def test_a_rotary_axis_on_a_current_amplifier_is_identified_and_saved_beside_the_other(lab, log):
    assert mentions(lab("identify", log).err, "--axis", "lift", "turn")
    done = lab("identify", log, "--axis", "turn", "--save-rig", "new/rig.yaml")
    assert done.status == 0 and "rad/(A s)" in done.out and Path("e_turn_bode.png").exists()
    saved = rtctl.load("e.yaml", "new/rig.yaml")
    turn, lift = saved.rig.axis("turn"), saved.rig.axis("lift")
    assert (turn.plant.inertia, turn.plant.damping) == pytest.approx((3e-4, 8e-3), rel=0.02)
    assert (turn.plant.hold, turn.limits.coil_current, lift.plant.mass) == (0, 3, 0.6)
    assert rtctl.simulate(saved).status == "completed"
    assert (
        pytest.approx(0.05 / 8e-3, rel=0.01)
        == rtctl.identify(log, axis="turn", rig="rig.yaml").model.K
    )
    assert mentions(
        lab("identify", log, "--axis", "turn", "--rig", CONFIGS / "rigs/sim.yaml").err,
        "rad",
        "A",
        "sim.yaml",
    )
    assert "in rad/s" in lab("design", "red", log, "--axis", "turn", "-o", "red.png").out


@pytest.mark.long
def test_another_programs_degrees_and_milliamperes_are_converted_for_the_rigs_axis(lab, log):
    signals = rtctl.open_log(log).signals
    columns = [signals["time"], 1e3 * signals["turn.output"], np.degrees(signals["turn.position"])]
    rows = np.transpose(columns)[signals["phase"] == 1]
    np.savetxt("a.csv", rows, delimiter=",", header="t [s],i [mA],angle [deg]", comments="")
    flags = [
        "identify",
        "a.csv",
        "--input",
        "i",
        "--output",
        "angle",
        "--rig",
        "rig.yaml",
        "--save-rig",
    ]
    assert lab(*flags, "turn.yaml", "--axis", "turn").status == 0
    assert rtctl.load("e.yaml", "turn.yaml").rig.axis("turn").plant.damping == pytest.approx(
        8e-3, rel=0.03
    )
    assert mentions(lab(*flags, "lift.yaml", "--axis", "lift").err, "volts", "metres")


@pytest.mark.long
def test_a_motors_friction_is_saved_as_a_torque(cli):
    drive = [
        "blocks={}",
        "controller=open_loop",
        "disturbance={type: chirp, amplitude: 4 V, start: 2 rad/s, end: 40 rad/s}",
    ]
    experiment = rtctl.load(
        CONFIGS / "motor_speed.yaml",
        overrides=[*drive, "duration=8 s", "rig.limits.following_error=none"],
    )
    rtctl.run(experiment, "m.h5", fast=True)
    done = cli("identify", "m.h5", "--friction", "--save-rig", "m.yaml")
    assert done.status == 0 and "kg m²" in done.out, done.err
    plant = rtctl.load(CONFIGS / "motor_speed.yaml", "m.yaml").rig.plant
    assert (plant.inertia, plant.friction) == pytest.approx((2.5e-5, 1.5e-3), rel=0.05)


@pytest.mark.long
def test_an_axis_of_a_shared_plant_is_fitted_but_has_no_model_to_save(lab):
    mode = "{inputs: {output: A}, outputs: {position: rad}, modes: [{damping: 20, gain: 100}]}"
    Path("rig.yaml").write_text(
        "driver: sim\nlimits: {output: [-3 A, 3 A]}\nplant: "
        + mode.replace("{", "{type: linear, ", 1)
    )
    Path("e.yaml").write_text(
        "rig: rig.yaml\n" + EXPERIMENT.partition("turn:\n")[2].replace("    ", "")
    )
    rtctl.run(rtctl.load("e.yaml"), "e.h5", fast=True)
    facts = lab("identify", "e.h5", "--json").json
    assert (facts["K"], facts["tau"], facts["mu"] + facts["delay"]) == pytest.approx(
        (5, 0.05, 2e-4), rel=0.03
    )
    for flags in (["--save-rig", "new.yaml"], ["--friction"], ["--fit", "paper"]):
        assert mentions(lab("identify", "e.h5", *flags).err, "model")


def test_a_saved_rig_still_finds_the_users_plant_of_its_other_axis(lab, log):
    arm = f"  arm: {{plant: {{unit: rad}}}}\nplant: {Path('furuta.py')}:pendulum\n"
    Path("furuta.py").write_text((CONFIGS / "furuta.py").read_text())
    Path("mixed.yaml").write_text(RIG + arm)
    assert (
        lab(
            "identify", log, "--axis", "turn", "--rig", "mixed.yaml", "--save-rig", "new/rig.yaml"
        ).status
        == 0
    )
    saved = rtctl.load("e.yaml", "new/rig.yaml", ["axes.arm.controller=open_loop"]).rig
    assert saved.axis("turn").plant.inertia == pytest.approx(3e-4, rel=0.02) and saved.shared_plant


def test_a_pid_is_designed_in_the_axis_units(lab):
    flags = ["design", "pid", "--rig", "rig.yaml", "--axis", "turn", "--phase-margin", 60, "--smax"]
    facts = lab(*flags, "10 deg/A", "--json").json
    s = 1j * np.geomspace(0.01, 1e4, 20000)
    plant, pid = 0.05 / (s * (2e-4 * s + 1e-2)), facts["kp"] + facts["ki"] / s + facts["kd"] * s
    crossing = np.argmin(abs(abs(plant * pid) - 1))
    assert np.angle(-(plant * pid)[crossing], deg=True) == pytest.approx(60, abs=0.1)
    assert (
        facts["gamma"] == pytest.approx(1 / np.radians(10)) and "A/rad" in lab(*flags, "-15 dB").out
    )
    assert mentions(lab(*flags, "2.5 mm/V").err, "rad/A")


def test_chosm_is_designed_for_the_chosen_axis_with_or_without_an_experiment(lab):
    def chattering(*words):
        return lab("design", "chosm", *words, "-L", 0.06, "--json").json["chattering"]

    # The same K, tau and coil lag, alone and on a voltage amplifier.
    twin = (
        "rig.plant={inertia: 2e-4, damping: 1e-2, torque_constant: 0.05, resistance: 1, "
        "coil_time_constant: 1 ms}"
    )
    assert (
        chattering("e.yaml", "--axis", "turn")
        == chattering("--set", twin)
        != chattering("e.yaml", "--axis", "lift")
    )
    assert chattering("--rig", "rig.yaml", "--axis", "turn") == chattering("--set", twin)
    assert mentions(
        lab("design", "chosm", "e.yaml", "--axis", "turn").err, "axes.turn.controller", "chosm"
    )


def test_sensitivity_predicts_from_the_axis_model_and_simulates_it_among_the_others(lab):
    flags = ["sensitivity", "e.yaml", "--axis", "turn", "--at", "20 rad/s"]
    (curve,) = lab(*flags, "--simulate", "--json").json["curves"]
    expected = 0.5 / abs(20j * (2e-4 * 20j + 1e-2) / 0.05 + 2)
    assert curve["amplitude"] == pytest.approx([expected])
    assert curve["simulated"]["amplitude"] == pytest.approx([expected], rel=0.04)
    assert "(0.5 A)" in lab(*flags, "-o", "s.png").out
    assert mentions(
        lab("sensitivity", "e.yaml", "--axis", "lift").err, "axes.lift.disturbance", "amplitude"
    )


@pytest.mark.parametrize(
    "words",
    [
        ["sensitivity", CONFIGS / "furuta_lqr.yaml"],
        ["design", "chosm", CONFIGS / "furuta_lqr.yaml", "-L", 1],
        [
            "design",
            "pid",
            "--rig",
            CONFIGS / "rigs/furuta.yaml",
            "--smax",
            "1 deg/V",
            "--phase-margin",
            60,
        ],
    ],
)
def test_theory_is_refused_where_there_is_no_model(cli, words):
    done = cli(*words)
    assert done.status == 2 and mentions(done.err, "arm", "model")
