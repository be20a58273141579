"""Spans that a run did not cover, an observer's input, and a velocity that is not the motion's."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy

import rtctl
from rtctl.runner.engine.program import program_for
from rtctl.runner.engine.rehearsal import preview_differentiators
from tests.support import CONFIGS, PATIENCE, ROOT, during_experiment, experiment, simulated

MOTOR = """
driver: {type: sim, noise: %s, sensor_resolution: %s, true_plant: {delay: 2 samples}}
plant: {inertia: 2e-5, torque_constant: 0.042, resistance: 8.4, damping: 2.2e-4,
  stroke: none, rest: anywhere}
limits: {output: [-10 V, 10 V]}
"""
FAST_SINE = """
duration: 2 s
reference: {type: sine, amplitude: 1 rad, frequency: 5 Hz, fade_in: 0.5 s}
controller: {type: pid, kp: 10, kd: 0.2}
"""
CRAWL = """
duration: 12 s
blocks:
  wanted: {type: constant, value: 2 rpm, fade_in: 0.5 s}
  speed_error: {type: sum, inputs: [wanted, velocity], signs: "+-"}
  drive: {type: pid, input: speed_error, kp: 0.15, ki: 2, limits: [-10 V, 10 V]}
controller: {type: signal, from: drive}
"""
SHAKEN = "{duration: 2 s, controller: {type: pid, kp: 400, kd: 1}, disturbance: {type: sine, %s}}"
MOTIONS = {
    "fast": (FAST_SINE, MOTOR % ("0.1 mrad", 0)),
    "slow": (CRAWL, MOTOR % (0, "0.17578125 deg")),
}


def motion(name, folder=Path()):
    keys, rig = MOTIONS[name]
    (folder / "rig.yaml").write_text(rig)
    (folder / "e.yaml").write_text("rig: rig.yaml" + keys)
    return folder / "e.yaml"


def test_the_default_differentiator_follows_a_fast_sine(tmp_path):
    result = rtctl.simulate(rtctl.load(motion("fast", tmp_path)))
    true = np.gradient(during_experiment(result, "true_position", 1.0)) * result.rate
    assert np.std(during_experiment(result, "velocity", 1.0) - true) < 0.1 * np.std(true)


def test_the_default_differentiator_turns_a_coarse_encoder_at_its_speed(tmp_path):
    result = rtctl.simulate(rtctl.load(motion("slow", tmp_path)))
    angle = during_experiment(result, "true_position", 2.0)
    assert (angle[-1] - angle[0]) / 10 * 60 / (2 * np.pi) == pytest.approx(2.0, abs=0.01)


@pytest.mark.parametrize("name", MOTIONS)
@pytest.mark.parametrize("words", [["check"], ["run", "--fast"]])
def test_a_chosen_differentiator_that_cannot_follow_is_named(cli, name, words):
    assert "differentiator" not in cli(*words, motion(name)).err
    warning = cli(*words, motion(name), "--set", "differentiator=red").err
    assert "differentiator" in warning and "cannot follow" in warning


def test_the_papers_default_is_refused_where_it_cannot_follow(cli):
    Path("slow.yaml").write_text(SHAKEN % "amplitude: 0.5 V, frequency: 2 Hz")
    Path("fast.yaml").write_text(SHAKEN % "amplitude: 6 V, frequency: 25 Hz")
    assert cli("run", "slow.yaml", "--fast").status == 0
    refused = cli("run", "fast.yaml", "--fast")
    assert refused.status == 2 and "default differentiator" in refused.err


def test_simulate_refuses_the_default_and_names_a_chosen_one(tmp_path):
    (tmp_path / "e.yaml").write_text(SHAKEN % "amplitude: 6 V, frequency: 25 Hz")
    with pytest.raises(rtctl.RtctlError, match=r"default differentiator.*cannot follow"):
        rtctl.simulate(rtctl.load(tmp_path / "e.yaml"))
    chosen = rtctl.simulate(rtctl.load(tmp_path / "e.yaml", overrides={"differentiator": "red"}))
    assert "cannot follow" in chosen.warnings[0]
    true = np.gradient(during_experiment(chosen, "true_position")) * chosen.rate
    assert np.std(during_experiment(chosen, "velocity") - true) > 0.5 * np.std(true)


def test_a_sweep_gives_no_metrics_where_the_default_cannot_follow(cli):
    Path("e.yaml").write_text(SHAKEN % "amplitude: 1 V, frequency: 25 Hz")
    Path("s.yaml").write_text("experiment: e.yaml\ngrid: {disturbance.amplitude: [0.1 V, 6 V]}")
    assert cli("sweep", "s.yaml", "-o", "o", "--workers", "1", "--json").json["refused"] == 1
    gentle, rough = csv.DictReader(Path("o.csv").read_text().splitlines())
    assert gentle["rms_error [m]"] and not rough["rms_error [m]"]
    assert "cannot follow" in rough["stop_reason"]
    Path("s.yaml").write_text(
        "experiment: e.yaml\ngrid: {disturbance.amplitude: [6 V], differentiator: [red]}"
    )
    assert cli("sweep", "s.yaml", "-o", "chosen", "--workers", "1", "--json").json["completed"] == 1


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.glob("*.yaml")))
def test_no_shipped_differentiator_is_named(name):
    shipped = experiment(name)
    assert preview_differentiators(shipped, program_for(shipped)) == []


def test_a_span_that_the_run_did_not_cover_has_no_metric(cli):
    expect = "expect=[{metric: rms_error, to: 3 s, max: 1}, {metric: rms_error, to: 1 s, max: 1}]"
    fault = "rig.driver.faults=[{type: sensor_nan, at: 2 s}]"
    tripped = rtctl.run(experiment("sine_pid", "duration=4 s", expect, fault), "a.h5", fast=True)
    assert tripped.status == "tripped"
    error = during_experiment(tripped, "error")[2500:5000]
    assert tripped.metrics_between(0.5, 1)["rms_error"] == pytest.approx(
        np.sqrt(np.mean(error**2)), rel=1e-3
    )
    for span in ((1, 3), (1,)):
        assert set(tripped.metrics_between(*span).values()) == {None}
    assert [entry["value"] is None for entry in tripped.expectations] == [True, False]
    assert (
        cli("show", "a.h5", "--from", "1", "--to", "3", "--json").json["metrics"]["rms_error"]
        is None
    )
    assert "covers only" in cli("show", "a.h5", "--from", "1", "--to", "3").out
    assert (
        set(tripped.metrics.values())
        == set(cli("show", "a.h5", "--json").json["metrics"].values())
        == {None}
    )
    assert cli("show", ".", "--json").json["runs"][0]["metrics"]["rms_error"] is None
    until_the_trip = re.search(r"show (--to) ([\d.]+)", cli("show", "a.h5").out).groups()
    peak = cli("show", "a.h5", *until_the_trip, "--json").json["metrics"]["peak_error"]
    assert peak == pytest.approx(np.nanmax(np.abs(during_experiment(tripped, "error"))))


def test_a_completed_run_covers_its_duration_and_no_more():
    result = simulated("sine_pid", "duration=1 s")
    assert result.metrics_between(0, 1) == result.metrics_between(0) == result.metrics
    assert result.metrics_between(0, 1.01)["rms_error"] is None


def test_applied_is_the_previous_limited_output_less_its_disturbance():
    blocks = "blocks={seen: {type: gain, input: applied, gain: 1}}"
    signals = simulated("sine_pid", "duration=4 s", "rig.limits.output=[-2 V, 2 V]", blocks).signals
    assert (signals["output"] == 2).any() and signals["disturbance"].any()
    assert (signals["applied"][1:] == (signals["output"] - signals["disturbance"])[:-1]).all()
    assert (signals["seen"] == signals["applied"])[signals["phase"] == 1].all()


def test_a_block_named_applied_keeps_its_name(tmp_path):
    blocks = (
        "blocks={applied: {type: gain, input: position, gain: 2}, "
        "seen: {type: gain, input: applied, gain: 1}}"
    )
    result = rtctl.run(
        experiment("sine_pid", "duration=0.1 s", blocks), tmp_path / "a.h5", fast=True
    )
    assert (during_experiment(result, "seen") == 2 * during_experiment(result, "position")).all()
    assert rtctl.replay(result).identical


@pytest.mark.long
def test_the_docs_observer_rejects_the_injected_disturbance(tmp_path):
    source = re.search(
        r"# adrc.py\n.*?(?=```)", (ROOT / "docs/controllers.md").read_text(), re.DOTALL
    )[0]
    rough = "rig.driver.true_plant={mass: 0.6 kg, friction: 0.2 N, delay: 3 samples}"
    gains = "observer: 450 rad/s, bandwidth: 130 rad/s, a: 149.6, b: 6.1"
    errors = {}
    for field in ("applied", "output"):
        (tmp_path / f"{field}.py").write_text(source.replace("sample.applied", f"sample.{field}"))
        law = f"controller={{type: {tmp_path / field}.py:Adrc, {gains}}}"
        errors[field] = simulated("sine_pid", "duration=5 s", rough, law).metrics_between(3)[
            "rms_error"
        ]
    assert errors["applied"] < 0.2 * errors["output"]


def python(script, *words, **environment):
    ran = subprocess.run(
        [sys.executable, "-c", script, *map(str, words)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.mark.long
@pytest.mark.linux
def test_a_library_outside_the_environment_is_not_unloaded(tmp_path):
    for package in Path(scipy.__file__).parent.parent.glob("scipy*"):
        if not package.name.endswith("-info"):
            (tmp_path / package.name).symlink_to(package)
    (tmp_path / "law.py").write_text(
        "import scipy.signal\n" + (CONFIGS / "twisting.py").read_text()
    )
    script = """
import sys, rtctl
law = {"type": sys.argv[2] + ":Twisting", "k1": 1, "k2": 1, "k3": 1, "k4": 1}
rtctl.load(sys.argv[1], overrides={"controller": law})
first = sys.modules["scipy.signal"]
rtctl.load(sys.argv[1], overrides={"controller": law})
print(first is sys.modules["scipy.signal"], first.__file__)
"""
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + script
    assert python(script, CONFIGS / "step.yaml", tmp_path / "law.py").startswith(f"True {tmp_path}")


@pytest.mark.long
def test_other_blas_kernels_give_the_same_bits():
    script = """
import hashlib, sys, rtctl
linear = "controller={type: transfer_function, numerator: [3e6, 4.1e8, 1.3e10, 3.1e10], "
linear += "denominator: [1, 1.7e3, 1.1e6, 2.9e7, 0]}"
filters = "filters=[{type: notch, frequency: 220 Hz, depth: -25 dB}, "
filters += "{type: lowpass, cutoff: 900 Hz}]"
rough = "rig.driver.true_plant={friction: 0.2 N, delay: 2.5 samples, "
rough += "modes: [{frequency: 220 Hz, damping_ratio: 0.02, gain: -0.1}]}"
for name, changes in [
    ("chirp_chosm", ["duration=3 s", "expect=[]"]),
    ("sine_pid", ["duration=4 s", linear, filters, rough, "rig.limits.output=[-2.2 V, 2.2 V]"]),
    ("flexure_move", []),
    ("furuta_lqr", []),
]:
    result = rtctl.simulate(rtctl.load(f"{sys.argv[1]}/{name}.yaml", overrides=changes))
    content = b"".join(values.tobytes() for values in result.signals.values())
    print(result.status, hashlib.sha256(content).hexdigest())
"""
    assert python(script, CONFIGS, OPENBLAS_CORETYPE="Nehalem") == python(script, CONFIGS)


def test_a_default_red_whose_velocity_is_only_logged_is_named_and_the_run_goes_on(cli, tmp_path):
    (tmp_path / "flexure.yaml").write_text(
        "driver: sim\nplant: {preset: paper, damping: 4, stiffness: 5500, rest: 9 mm}"
    )
    shaking = "disturbance: {type: sine, amplitude: 2 V, frequency: 20 Hz, fade_in: 0.3 s}"
    (tmp_path / "shake.yaml").write_text(
        f"rig: flexure.yaml\nduration: 2 s\n{shaking}\ncontroller: {{type: pid, kp: 1}}"
    )
    logged = cli("run", "shake.yaml", "--fast")
    assert logged.status == 0 and "cannot follow" in logged.err
    assert cli("run", "shake.yaml", "--fast", "--set", "controller.kd=0.01").status == 2
