"""What `design` prints is pasted and run; what `sensitivity` predicts is held against a run."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import rtctl
from rtctl.analysis import design_pid
from rtctl.design.prediction import predicted_envelope
from tests.refusals import mentions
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
    return cli(
        "design",
        *words,
        "--rig",
        CONFIGS / f"rigs/{name}.yaml",
        *sets(f"rig.{each}" for each in changes),
    )


def pasted(rig, text, *overrides):
    """The experiment, and the share of the step that is left as rms error after 3 s, on the rig's
    true plant.
    """
    name, changes, start, size = RIGS[rig]
    step = f"reference: {{type: step, offset: {start}, amplitude: {size}, at: 0.1 s}}"
    Path("pasted.yaml").write_text(f"duration: 4 s\n{step}\n{text}")
    experiment = rtctl.load(
        "pasted.yaml", CONFIGS / f"rigs/{name}.yaml", [*(f"rig.{c}" for c in changes), *overrides]
    )
    result = rtctl.simulate(experiment)
    return experiment, result.metrics_between(3)[
        "rms_error"
    ] / size if result.status == "completed" else np.inf


@pytest.mark.parametrize(
    ("rig", "smax", "margin", "rule", "warnings"),
    [
        ("paper", "2.5 mm/V", 60, "paper", []),
        ("paper", "0.25 mm/V", 60, "loop", []),
        ("resonant", "0.4 mm/V", 45, "loop", []),
        ("undamped", "2.5 mm/V", 50, "loop", []),
        ("flexure", "1 mm/A", 40, "loop", ["without its filters"]),
        ("flexure", "100 mm/A", 60, "loop", []),
        ("motor", "10 deg/V", 60, "loop", []),
    ],
)
def test_a_pasted_pid_settles_and_has_the_margins_that_were_printed(
    cli, rig, smax, margin, rule, warnings
):
    words = ["pid", "--smax", smax, "--phase-margin", margin]
    facts = design(cli, rig, *words, "--json").json
    assert facts["rule"] == rule and all(
        a in b for a, b in zip(warnings, facts["warnings"], strict=True)
    )
    experiment, left = pasted(rig, design(cli, rig, *words).out)
    assert left < 0.01
    task, hertz = experiment.task(), float(facts["differentiator"]["cutoff"].removesuffix(" Hz"))
    law = pid_of(**dict(task.controller.options), hertz=hertz)
    for notch in task.filters.options.filters if task.filters else ():
        law *= notch_of(notch.frequency / 2 / np.pi, notch.depth, notch.width)
    printed = [
        facts[key] for key in ("phase_margin", "crossover", "gain_margin", "sensitivity_peak")
    ]
    assert printed == pytest.approx(margins_of(law * plant_of(task.axis.plant)), rel=0.01)
    assert rule == "paper" or (
        facts["phase_margin"] >= margin and facts["smax"] <= facts["asked"]["smax"]
    )


def test_the_stiff_pid_settles_to_the_noise_with_its_differentiator_and_never_with_red(cli):
    text = design(cli, "paper", "pid", "--smax", "0.15mm/V", "--phase-margin", 50).out
    assert pasted("paper", text)[1] == pytest.approx(4e-3, rel=0.1)
    assert pasted("paper", text, "differentiator=red")[1] > 0.1


def advice_of(refusal):
    """The flags that a refusal names."""
    assert (refusal.status, refusal.out) == (1, "")
    return shlex.split(refusal.err.rpartition(": use ")[2])


@pytest.mark.parametrize(
    ("smax", "margin", "rule"),
    [
        ("0.05mm/V", 60, "auto"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in (
                ("0.01mm/V", 60, "loop"),
                ("0.05mm/V", 60, "paper"),
                ("0.01mm/V", 2, "auto"),
            )
        ),
    ],
)
def test_a_pid_that_cannot_be_had_gives_no_gains_and_advice_that_works(cli, smax, margin, rule):
    words = ["pid", "--smax", smax, "--phase-margin", margin, "--rule", rule]
    failed = design(cli, "paper", *words, "--json")
    assert (failed.status, failed.json["status"]) == (1, "failed")
    assert [failed.json["kp"], failed.json["gamma"], failed.json["paper"]["kp"]] == [None] * 3
    advised = design(cli, "paper", *words, *advice_of(design(cli, "paper", *words)))
    experiment, left = pasted("paper", advised.out)
    assert (advised.status, advised.err) == (0, "") and left < 0.02
    hertz = experiment.differentiator.options.gains()["cutoff"] / (2 * np.pi)
    loop = pid_of(**dict(experiment.controller.options), hertz=hertz) * plant_of(
        experiment.rig.plant
    )
    assert is_stable(loop) and margins_of(loop)[0] > margin - 5 and margins_of(loop)[3] <= 4


def test_the_python_rule_raises_where_its_gains_fail_and_names_an_smax_that_works():
    plant = rtctl.load(SINE_PID).rig.plant
    with pytest.raises(rtctl.RtctlError, match="unstable") as refusal:
        design_pid(plant, 0.01e-3, 60)
    gains = design_pid(plant, float(re.search(r"smax=(\S+),", str(refusal.value))[1]), 60)
    assert margins_of(pid_of(gains["kp"], gains["ki"], gains["kd"], 2000) * plant_of(plant))[0] > 55


def test_the_papers_rule_can_be_insisted_on_only_where_it_works(cli):
    words = ["pid", "--smax", "0.4 mm/V", "--phase-margin", 45, "--rule"]
    refusal = design(cli, "resonant", *words, "paper")
    assert re.search(r"sensitivity peak\D+5", refusal.err) and advice_of(refusal)[-2:] == [
        "--rule",
        "auto",
    ]
    assert mentions(
        design(cli, "flexure", "pid", "--smax", 0.1, "--phase-margin", 60, "--rule=paper").err,
        "11 s",
        "settle",
    )
    assert design(cli, "resonant", *words, "best").status == 2


@pytest.mark.parametrize(("static", "hunts"), [(0.6, False), (3, True)])
def test_design_pid_gives_no_gains_that_hunt(cli, static, hunts):
    friction = f"rig.plant.friction={{coulomb: 0.5, static: {static}, stribeck_speed: 5 mm/s}}"
    words = ["pid", "--smax", "1 mm/V", "--phase-margin", 50, "--rule", "paper"]
    assert (pasted("paper", design(cli, "paper", *words).out, friction)[1] > 0.02) == hunts
    done = design(cli, "paper", *words, "--set", friction)
    assert (mentions(done.err, "settle")) == hunts
    if hunts:
        done = design(cli, "paper", *words, "--set", friction, *advice_of(done))
    assert pasted("paper", done.out, friction)[1] < 0.02


@pytest.mark.parametrize(("L", "differentiator"), [(0.4, "red"), (5, "lowpass")])
def test_design_chosm_replaces_a_differentiator_that_would_oscillate(cli, L, differentiator):
    done = design(cli, "paper", "chosm", "-L", L)
    experiment, left = pasted("paper", done.out)
    assert experiment.differentiator.name == differentiator and left < 0.02
    assert (
        (mentions(done.err, "settle"))
        == (pasted("paper", done.out, "differentiator=red")[1] > 0.02)
        == (L == 5)
    )


@pytest.mark.parametrize(
    ("rig", "L", "flaw"), [("flexure", 0.4, "trips"), ("motor", 1, "chatters")]
)
def test_design_chosm_gives_no_gains_that_fail_and_names_an_L_that_suits_the_rig(cli, rig, L, flaw):
    refusal = design(cli, rig, "chosm", "-L", L)
    facts = design(cli, rig, "chosm", "-L", L, "--json").json
    assert flaw in refusal.err and (facts["k1"], facts["suggestion"].split()) == (
        None,
        advice_of(refusal),
    )
    done = design(cli, rig, "chosm", *advice_of(refusal))
    assert done.status == 0 and pasted(rig, done.out)[1] < 0.05


def test_design_chosm_gives_no_gains_with_which_its_experiment_trips(cli):
    assert simulated("chirp_chosm", "controller.L=0.01").status == "tripped"
    _, L = advice_of(cli("design", "chosm", CONFIGS / "chirp_chosm.yaml", "-L", 0.01))
    assert simulated("chirp_chosm", f"controller.L={L}").status == "completed"


def test_design_red_gives_no_r_for_a_motion_that_no_r_follows(cli):
    time = np.arange(3000) / 1000
    np.savetxt(
        "a.csv",
        np.c_[time, np.round(3 * np.sin(5 * time))],
        delimiter=",",
        header="t,y",
        comments="",
    )
    done = cli("design", "red", "a.csv", "--output", "y", "--json")
    assert (done.status, done.json["r"]) == (1, None)


def test_design_red_says_that_a_position_wraps_and_unwraps_it(cli):
    time = np.arange(6000) / 1000
    angle = 20 * time + 3 * np.sin(4 * time) + 1e-4 * np.random.default_rng(0).standard_normal(6000)
    np.savetxt(
        "a.csv",
        np.c_[time, angle % (2 * np.pi), angle],
        delimiter=",",
        header="t,wrapped,whole",
        comments="",
    )
    wrapped, whole = (
        cli("design", "red", "a.csv", "--output", name, "--json").json
        for name in ("wrapped", "whole")
    )
    assert mentions(wrapped["warnings"][0], "wraps", 6.28319) and whole["warnings"] == []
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
    assert facts["curves"][0]["whole_loop"] == pytest.approx(
        [first_harmonic(run, omega, 12)], rel=within
    )
    assert all("paper's formula" in warning for warning in facts["warnings"])


@pytest.mark.parametrize(
    ("words", "omega", "harmless", "harmful"),
    [
        ("4.2 times", 260, "controller.kp=429", "controller.kp=13000"),
        (
            "unstable if its differentiator is exact",
            10,
            "controller.kp=13000",
            "controller.kp=30000",
        ),
        (
            "whole loop is unstable",
            10,
            "controller={type: pid, kp: 15e3}",
            "controller={type: pid, kp: 20e3}",
        ),
        (
            "the model trips at 10 rad/s",
            10,
            "disturbance.amplitude=2 V",
            "disturbance.amplitude=5 V",
        ),
        (
            "off a simulation",
            100,
            "rig.limits.output=[-5 V, 5 V]",
            "rig.limits.output=[-5 V, 2.1 V]",
        ),
        (
            "the loop oscillates",
            1,
            "controller={type: chosm, L: 1}",
            "controller={type: chosm, L: 5}",
        ),
    ],
)
def test_sensitivity_warns_where_its_figures_mislead(cli, words, omega, harmless, harmful):
    calm, warned = (
        cli("sensitivity", SINE_PID, "--set", s, "--at", f"{omega} rad/s").err
        for s in (harmless, harmful)
    )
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
    assert curve["simulated"]["amplitude"] == pytest.approx([expected], rel=0.03) and curve[
        "amplitude"
    ] == [None]
    assert (mentions(cli(*words).err, "--simulate")) == ("state_space" not in controller)


def test_a_plots_envelope_is_the_whole_loops():
    result = simulated(
        "sine_pid",
        "controller.kp=13000",
        "differentiator=lowpass",
        "disturbance.frequency=260 rad/s",
    )
    assert predicted_envelope(result)[1][-1] == pytest.approx(
        np.abs(during_experiment(result, "error", 15)).max(), rel=0.04
    )
