"""What `design` prints is pasted and run; what `sensitivity` predicts is held against a run."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import rtctl
from rtctl.studies.prediction import envelope
from tests.sampled_loop import is_stable, margins_of, notch_of, pid_of, plant_of
from tests.support import CONFIGS, during_experiment, first_harmonic, sets, simulated

MODE = "{frequency: 140 Hz, damping_ratio: 2 %, gain: -1}"
RESONANT = f"plant={{mass: 0.62, damping: 40, friction: 0.3 N, delay: 3 samples, modes: [{MODE}]}}"
SINE_PID = CONFIGS / "sine_pid.yaml"
# Each rig, what is changed in it, and a step's start and size.
RIGS = {
    "paper": ("sim", [], 9e-3, 1e-3),
    "resonant": ("sim", [RESONANT], 9e-3, 1e-3),
    "undamped": ("sim", ["plant.damping=0"], 9e-3, 1e-3),
    "flexure": ("flexure", [], 0, 2e-4),
    "motor": ("motor", [], 0, 0.3),
}


def design(cli, rig, *words):
    name, changes, *_ = RIGS[rig]
    return cli("design", *words, "--rig", CONFIGS / f"rigs/{name}.yaml", *sets(f"rig.{each}" for each in changes))


def pasted(rig, text, *overrides):
    """The experiment, and the share of the step that is left as rms error after 3 s, on the rig's true plant."""
    name, changes, start, size = RIGS[rig]
    step = f"reference: {{type: step, offset: {start}, amplitude: {size}, at: 0.1 s}}"
    Path("pasted.yaml").write_text(f"duration: 4 s\n{step}\n{text}")
    experiment = rtctl.load("pasted.yaml", CONFIGS / f"rigs/{name}.yaml", [*(f"rig.{c}" for c in changes), *overrides])
    result = rtctl.simulate(experiment)
    return experiment, result.metrics_between(3)["rms_error"] / size if result.status == "completed" else np.inf


@pytest.mark.parametrize(
    ("rig", "smax", "margin", "rule", "warnings"),
    [
        ("paper", "2.5 mm/V", 60, "paper", []),
        ("paper", "0.25 mm/V", 60, "paper", ["only 43° of phase margin"]),
        ("resonant", "0.4 mm/V", 45, "loop", []),
        ("undamped", "2.5 mm/V", 50, "loop", []),
        ("flexure", "1 mm/A", 40, "loop", ["without its filters"]),
        ("flexure", "100 mm/A", 60, "loop", []),
        ("motor", "10 deg/V", 60, "paper", []),
    ],
)
def test_a_pasted_pid_settles_and_has_the_margins_that_were_printed(cli, rig, smax, margin, rule, warnings):
    words = ["pid", "--smax", smax, "--phase-margin", margin]
    facts = design(cli, rig, *words, "--json").json
    assert facts["rule"] == rule and all(a in b for a, b in zip(warnings, facts["warnings"], strict=True))
    experiment, left = pasted(rig, design(cli, rig, *words).out)
    assert left < 0.01
    task, hertz = experiment.task(), float(facts["differentiator"]["cutoff"].removesuffix(" Hz"))
    law = pid_of(**dict(task.controller.options), hertz=hertz)
    for notch in task.filters.options.filters if task.filters else ():
        law *= notch_of(notch.frequency / 2 / np.pi, notch.depth, notch.width)
    printed = [facts[key] for key in ("phase_margin", "crossover", "gain_margin", "sensitivity_peak")]
    assert printed == pytest.approx(margins_of(law * plant_of(task.axis.plant)), rel=0.01)
    assert rule == "paper" or (facts["phase_margin"] >= margin and facts["smax"] <= facts["asked"]["smax"])


def test_the_stiff_pid_settles_to_the_noise_with_its_differentiator_and_never_with_red(cli):
    text = design(cli, "paper", "pid", "--smax", "0.25mm/V", "--phase-margin", 60).out
    assert pasted("paper", text)[1] == pytest.approx(4e-3, rel=0.1)
    assert pasted("paper", text, "differentiator=red")[1] > 0.1


def test_an_unstable_pid_has_no_gain_margin_and_its_advice_works(cli):
    words = ["pid", "--smax", "0.01mm/V", "--phase-margin", 60]
    facts, done = design(cli, "paper", *words, "--json").json, design(cli, "paper", *words)
    assert not is_stable(pid_of(facts["kp"], facts["ki"], facts["kd"], 2000) * plant_of(rtctl.load(SINE_PID).rig.plant))
    assert facts["gain_margin"] is None and "UNSTABLE" in done.out and "dB" not in done.out
    advised = design(cli, "paper", *words, *shlex.split(done.err.partition(": use ")[2]))
    assert advised.err == "" and pasted("paper", advised.out)[1] < 0.01


def test_the_papers_rule_can_be_insisted_on(cli):
    words = ["pid", "--smax", "0.4 mm/V", "--phase-margin", 45, "--rule"]
    assert "sensitivity peak of 5" in design(cli, "resonant", *words, "paper").err
    assert (
        "takes 11 s to settle" in design(cli, "flexure", "pid", "--smax", 0.1, "--phase-margin", 60, "--rule=paper").err
    )
    assert design(cli, "resonant", *words, "best").status == 2


@pytest.mark.parametrize(("static", "hunts"), [(0.6, False), (3, True)])
def test_design_pid_warns_of_hunting(cli, static, hunts):
    friction = f"rig.plant.friction={{coulomb: 0.5, static: {static}, stribeck_speed: 5 mm/s}}"
    done = design(cli, "paper", "pid", "--smax", "1 mm/V", "--phase-margin", 50, "--set", friction)
    assert ("does not settle" in done.err) == (pasted("paper", done.out, friction)[1] > 0.02) == hunts


@pytest.mark.parametrize(("L", "differentiator"), [(0.4, "red"), (5, "lowpass")])
def test_design_chosm_replaces_a_differentiator_that_would_oscillate(cli, L, differentiator):
    done = design(cli, "paper", "chosm", "-L", L)
    experiment, left = pasted("paper", done.out)
    assert experiment.differentiator.name == differentiator and left < 0.02
    assert ("does not settle" in done.err) == (pasted("paper", done.out, "differentiator=red")[1] > 0.02) == (L == 5)


@pytest.mark.parametrize(("rig", "flaw"), [("flexure", "trips"), ("motor", "chatters")])
def test_design_chosm_names_an_L_that_suits_the_rig(cli, rig, flaw):
    (L,) = re.findall(rf"{flaw}.*use --L (\S+)", design(cli, rig, "chosm", "-L", 1).err)
    done = design(cli, rig, "chosm", "-L", L)
    assert "use --L" not in done.err and pasted(rig, done.out)[1] < 0.05


def test_design_red_says_that_a_position_wraps_and_unwraps_it(cli):
    time = np.arange(6000) / 1000
    angle = 20 * time + 3 * np.sin(4 * time) + 1e-4 * np.random.default_rng(0).standard_normal(6000)
    np.savetxt("a.csv", np.c_[time, angle % (2 * np.pi), angle], delimiter=",", header="t,wrapped,whole", comments="")
    wrapped, whole = (cli("design", "red", "a.csv", "--output", name, "--json").json for name in ("wrapped", "whole"))
    assert "wraps every 6.283" in wrapped["warnings"][0] and whole["warnings"] == []
    assert wrapped["r"] == whole["r"]


NOTCH = "filters=[{type: notch, frequency: 140 Hz}]"
LEAD = "controller={type: transfer_function, numerator: [10, 900, 9000], denominator: [1e-3, 1, 0]}"


@pytest.mark.parametrize(
    ("omega", "changes", "within"),
    [
        (260, ["controller.kp=13000"], 0.01),
        (260, ["controller={type: pid, kp: 9210, ki: 1.3e6, kd: 35}", "differentiator.r=13"], 0.02),
        (250, ["controller={type: chosm, L: 0.4}"], 0.04),
        (880, [f"rig.{RESONANT}", "rig.plant.friction=0", NOTCH, LEAD], 0.01),
        (30, [f"rig.{RESONANT}", NOTCH, "differentiator=lowpass"], 0.02),
        (60, ["rig.plant.stiffness=500", "differentiator={type: filtering, L: 300}"], 0.02),
    ],
)
def test_the_whole_loop_predicts_a_run(cli, omega, changes, within):
    facts = cli("sensitivity", SINE_PID, *sets(changes), "--at", f"{omega} rad/s", "--json").json
    run = simulated("sine_pid", *changes, f"disturbance.frequency={omega} rad/s")
    assert facts["curves"][0]["whole_loop"] == pytest.approx([first_harmonic(run, omega, 12)], rel=within)
    assert all("paper's formula" in warning for warning in facts["warnings"])


@pytest.mark.parametrize(
    ("words", "omega", "harmless", "harmful"),
    [
        ("paper's formula is 4.2 times too low", 260, "controller.kp=429", "controller.kp=13000"),
        ("unstable if its differentiator is exact", 10, "controller.kp=13000", "controller.kp=30000"),
        ("whole loop is unstable", 10, "controller={type: pid, kp: 15e3}", "controller={type: pid, kp: 20e3}"),
        ("the model trips at 10 rad/s", 10, "disturbance.amplitude=2 V", "disturbance.amplitude=5 V"),
        ("off a simulation", 100, "rig.limits.output=[-5 V, 5 V]", "rig.limits.output=[-5 V, 2.1 V]"),
        ("the loop oscillates", 1, "controller={type: chosm, L: 1}", "controller={type: chosm, L: 5}"),
    ],
)
def test_sensitivity_warns_where_its_figures_mislead(cli, words, omega, harmless, harmful):
    calm, warned = (cli("sensitivity", SINE_PID, "--set", s, "--at", f"{omega} rad/s").err for s in (harmless, harmful))
    assert words in warned and words not in calm


@pytest.mark.parametrize(
    "controller",
    [
        f"{{type: {CONFIGS / 'twisting.py'}:Twisting, k1: 1.47, k2: 3.38, k3: 0.44, k4: 0.2}}",
        "{type: super_twisting, k1: 3, k2: 5, lambda: 50, input_gain: 6}",
        "{type: state_space, A: [[0]], B: [[1]], C: [[4000]], D: [[500]]}",
    ],
)
def test_any_controller_is_simulated_with_its_filters(cli, controller):
    changes = [f"controller={controller}", NOTCH]
    words = ["sensitivity", SINE_PID, *sets(changes), "--at", "10 rad/s"]
    (curve,) = cli(*words, "--simulate", "--json", "-o", "a.png").json["curves"]
    expected = first_harmonic(simulated("sine_pid", *changes), 10, 12)
    assert curve["simulated"]["amplitude"] == pytest.approx([expected], rel=0.03) and curve["amplitude"] == [None]
    assert ("add --simulate" in cli(*words).err) == ("state_space" not in controller)


def test_a_plots_envelope_is_the_whole_loops():
    result = simulated("sine_pid", "controller.kp=13000", "differentiator=lowpass", "disturbance.frequency=260 rad/s")
    assert envelope(result)[1][-1] == pytest.approx(np.abs(during_experiment(result, "error", 15)).max(), rel=0.04)
