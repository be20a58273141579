"""Gains and margins are those of the rig's shared plant, whatever the axis's rough model says.

The expected loops are linearised by hand, and sampled and closed by python-control.
"""

from pathlib import Path

import control
import numpy as np
import pytest
import yaml

import rtctl
from rtctl.design.prediction import predicted_envelope
from tests.refusals import mentions
from tests.sampled_loop import Z, is_stable, margins_of, notch_of, pid_of
from tests.support import T, during_experiment

MARGINS = ("phase_margin", "crossover", "gain_margin", "sensitivity_peak")
SINE = {"type": "sine", "amplitude": 0.02, "frequency": "20 rad/s"}
PLANTS = """
from math import tanh
from rtctl.contract import Number, Record, dynamics

class Parameters(Record):
    magnet: Number = 0.0
    friction: Number = 0.0

class State(Record):
    height: float
    speed: float
    current: float

class Ports(Record):
    z: float

@dynamics(Parameters, State, Ports, Ports)
def body(parameters, state, inputs, rate, outputs):
    force = state.current - parameters.friction * tanh(state.speed / 0.001)
    if parameters.magnet:
        gap = max(0.014 - state.height, 1e-3)
        force = parameters.magnet * (state.current / gap) ** 2 - 0.07 * 9.81
    rate.height = state.speed
    rate.speed = (force - 0.02 * state.speed) / 0.07
    rate.current = (inputs.z - state.current) / 0.002
    outputs.z = state.height
"""
MAGNET = 3.3e-5
GAP = 0.008  # at 6 mm
HOLDING = GAP * np.sqrt(0.07 * 9.81 / MAGNET)
s = control.tf("s")


def sampled(plant):
    return control.c2d(control.ss(plant), T) * control.ss(1 / Z)


BALL = sampled(
    2 * 0.07 * 9.81 / HOLDING / (0.07 * s**2 + 0.02 * s - 2 * 0.07 * 9.81 / GAP) / (0.002 * s + 1)
)


def write_rig(plant, names="z", mass=0.07, damping=0.02):
    rough = {
        "mass": mass,
        "damping": damping,
        "force_constant": 1.2,
        "amplifier": "current",
        "rest": "anywhere",
    }
    rough |= {"coil_time_constant": "2 ms", "stroke": ["-1 mm", "13 mm"]}
    axes = {name: {"plant": rough, "transfer": "none"} for name in names}
    limits = {"output": [-3, 3], "coil_current": 2.5}
    rig = {
        "driver": {"type": "sim", "noise": "0.2 um"},
        "plant": plant,
        "axes": axes,
        "limits": limits,
    }
    Path("plants.py").write_text(PLANTS)
    Path("rig.yaml").write_text(yaml.safe_dump(rig))


def write_ball(magnet=MAGNET):
    write_rig(
        {"type": "plants.py:body", "magnet": magnet, "initial": {"height": 0.006, "current": 1.15}}
    )


def write_experiment(duration=2, **tasks):
    Path("e.yaml").write_text(
        yaml.safe_dump({"rig": "rig.yaml", "duration": duration, "axes": tasks})
    )


def design_pid(cli, smax, *more):
    return cli("design", "pid", "--rig", "rig.yaml", "--smax", smax, "--phase-margin", 50, *more)


def law_of(keys):
    gains = keys.get("controller", keys)
    law = pid_of(
        gains["kp"], gains["ki"], gains["kd"], float(keys["differentiator"]["cutoff"].split()[0])
    )
    for notch in keys.get("filters", ()):
        law *= notch_of(float(notch["frequency"].split()[0]), 10 ** (-30 / 20), notch["width"])
    return law


def pid_task(kp, ki, kd, **more):
    differentiator = {"type": "lowpass", "cutoff": "200 Hz"}
    return {
        "controller": {"type": "pid", "kp": kp, "ki": ki, "kd": kd},
        "differentiator": differentiator,
        **more,
    }


def test_a_levitated_ball_gets_gains_that_hold_it_and_its_true_margins(cli):
    write_ball()
    facts = design_pid(cli, "20 mm/A", "--json").json
    assert is_stable(law_of(facts) * BALL) and facts["feedforward"] == pytest.approx(
        HOLDING, rel=1e-3
    )
    assert [facts[key] for key in MARGINS] == pytest.approx(
        margins_of(law_of(facts) * BALL), rel=0.01
    )
    assert facts["paper"]["kp"] is None and not facts["paper"]["stable"]
    write_experiment(z=yaml.safe_load(design_pid(cli, "20 mm/A").out) | {"reference": "6.5 mm"})
    assert (
        np.abs(during_experiment(rtctl.simulate(rtctl.load("e.yaml")), "z.error", 1)).max() < 5e-6
    )


def test_gains_too_soft_for_an_unstable_plant_are_refused_and_stiffer_ones_named(cli):
    write_ball()
    refusal = design_pid(cli, "200 mm/A", "--json")
    assert (refusal.status, refusal.json["kp"]) == (1, None)
    advised = design_pid(cli, refusal.json["suggestion"].split('"')[1], "--json").json
    assert advised["asked"]["smax"] < 0.2 and is_stable(law_of(advised) * BALL)


@pytest.mark.parametrize(
    "words", [["pid", "--smax", "5 mm/A", "--phase-margin", 50], ["chosm", "--L", 1]]
)
def test_a_plant_that_the_output_cannot_hold_gets_no_gains(cli, words):
    write_ball(MAGNET / 100)
    done = cli("design", *words, "--rig", "rig.yaml")
    assert (done.status, done.out) == (1, "") and "limits.output" in done.err


def test_chosm_is_tried_on_the_shared_plant(cli):
    write_ball()
    refusal = cli("design", "chosm", "--rig", "rig.yaml", "--L", 0.004, "--json")
    assert (refusal.status, refusal.json["k1"]) == (1, None)
    advised = cli("design", "chosm", "--rig", "rig.yaml", *refusal.json["suggestion"].split())
    write_experiment(6, z=yaml.safe_load(advised.out) | {"reference": "6.5 mm"})
    assert (
        np.abs(during_experiment(rtctl.simulate(rtctl.load("e.yaml")), "z.error", 5)).max() < 5e-5
    )


@pytest.mark.parametrize(("kp", "stable"), [(60, False), (320, True)])
def test_sensitivity_judges_the_levitated_ball_and_not_its_rough_model(cli, kp, stable):
    write_ball()
    task = pid_task(kp, 500, 6, reference="6 mm", feedforward=float(HOLDING), disturbance=SINE)
    write_experiment(5, z=task)
    done = cli("sensitivity", "e.yaml", "--at", "20 rad/s", "--json")
    (curve,) = done.json["curves"]
    assert curve["margins"]["stable"] == is_stable(law_of(task) * BALL) == stable
    assert (done.status, curve["amplitude"]) == (0 if stable else 1, [None])
    if stable:
        expected = 0.02 * abs(control.feedback(BALL, law_of(task))(np.exp(20j * T)))
        assert curve["whole_loop"] == pytest.approx([expected], rel=1e-3)
        assert predicted_envelope(rtctl.simulate(rtctl.load("e.yaml"))) is None


def test_smoothed_friction_does_not_pass_for_damping(cli):
    write_rig({"type": "plants.py:body", "friction": 0.3, "initial": {"height": 0.006}})
    task = pid_task(300, 0, 0.1, reference="6 mm", disturbance=SINE)
    write_experiment(z=task)
    sliding, at_rest = (
        sampled(1 / (0.07 * s**2 + damping * s) / (0.002 * s + 1)) for damping in (0.02, 300)
    )
    law = 300 + control.ss(0.1 * (Z - 1) / (T * Z))
    assert control.feedback(law * at_rest).poles().real.max() < 1 and not is_stable(law * sliding)
    assert cli("sensitivity", "e.yaml", "--at", "20 rad/s").status == 1


def test_a_resonance_and_a_delay_that_the_rough_model_lacks_are_designed_for(cli):
    modes = [
        {"damping": 20, "gain": 17},
        {"frequency": "90 Hz", "damping_ratio": 0.01, "gain": -17},
    ]
    write_rig(
        {"type": "linear", "inputs": ["z"], "outputs": ["z"], "modes": modes, "delay": "4 samples"},
        damping=1.4,
    )
    w = 2 * np.pi * 90
    plant = sampled(
        control.ss(17 / (s**2 + 20 * s)) + control.ss(-17 / (s**2 + 0.02 * w * s + w**2))
    )
    facts = design_pid(cli, "8 mm/A", "--json").json
    loop = law_of(facts) * plant * control.ss(Z**-3)
    assert is_stable(loop) and [facts[key] for key in MARGINS] == pytest.approx(
        margins_of(loop), rel=0.02
    )


def write_pair(cross):
    """Two like axes, each of which also gets `cross` times the other's force.

    The loops have the gains 1 ± cross.
    """
    modes = [
        {"damping": 20, "gain": 17, "inputs": [1, cross], "outputs": [1, 0]},
        {"damping": 20, "gain": 17, "inputs": [cross, 1], "outputs": [0, 1]},
    ]
    write_rig(
        {"type": "linear", "inputs": ["x", "y"], "outputs": ["x", "y"], "modes": modes},
        "xy",
        damping=1.4,
    )
    return [sampled(17 * gain / (s**2 + 20 * s)) for gain in (1 + cross, 1 - cross)]


@pytest.mark.parametrize("cross", [0, 0.05, 0.3])
def test_weakly_coupled_axes_get_gains_that_hold_on_both_at_once(cli, cross):
    loops = write_pair(cross)
    facts = design_pid(cli, "2 mm/A", "--axis", "x", "--json").json
    assert facts["coupled_with"] == (["y"] if cross else [])
    for plant in loops:
        assert (
            is_stable(law_of(facts) * plant)
            and margins_of(law_of(facts) * plant)[3] <= facts["worst_peak"] <= 2
        )


@pytest.mark.parametrize(
    ("words", "cross"),
    [(["pid", "--smax", "2 mm/A", "--phase-margin", 50], 0.7), (["chosm", "--L", 1], 0.3)],
)
def test_strongly_coupled_axes_get_no_gains_one_at_a_time(cli, words, cross):
    write_pair(cross)
    done = cli("design", *words, "--rig", "rig.yaml", "--axis", "x")
    assert (done.status, done.out) == (1, "") and mentions(done.err, "coupled", "y", f"{cross:.0%}")


@pytest.mark.parametrize("ki", [2000, 20000])
def test_sensitivity_closes_the_other_axes_loops(cli, ki):
    """With the larger ki, each loop is stable by itself."""
    loops = write_pair(0.9)
    task = pid_task(300, ki, 5, reference=0)
    write_experiment(
        8, x=task | {"disturbance": SINE}, y=task | {"reference": SINE | {"amplitude": "0.5 mm"}}
    )
    stable = all(is_stable(law_of(task) * plant) for plant in loops)
    assert is_stable(law_of(task) * sampled(17 / (s**2 + 20 * s))) and stable == (ki == 2000)
    (curve,) = cli(
        "sensitivity", "e.yaml", "--axis", "x", "--at", "20 rad/s", "--simulate", "--json"
    ).json["curves"]
    assert curve["margins"]["stable"] == stable
    if stable:
        expected = (
            abs(sum(control.feedback(plant, law_of(task))(np.exp(20j * T)) for plant in loops))
            * 0.02
            / 2
        )
        assert curve["whole_loop"] == pytest.approx([expected], rel=1e-3)
        assert curve["simulated"]["amplitude"] == pytest.approx([expected], rel=0.02)


def test_beside_a_coupled_loop_that_is_not_linear_there_is_only_simulation(cli):
    write_pair(0.9)
    task = pid_task(300, 2000, 5, reference=0)
    write_experiment(
        x=task | {"disturbance": SINE}, y=task | {"controller": {"type": "chosm", "L": 1}}
    )
    done = cli("sensitivity", "e.yaml", "--axis", "x")
    assert done.status == 2 and "--simulate" in done.err
