"""Rigs and experiments are values: they are pickled and varied without their files."""

import math
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rtctl
from rtctl.contract import FieldError
from rtctl.errors import InvalidKeyError
from rtctl.jit.record import memory_of
from rtctl.kernels.signals.sines import Sine
from rtctl.model.experiment import Experiment
from rtctl.model.kernel_choice import KernelChoice
from rtctl.model.signal_choice import SignalChoice
from rtctl.model.simulated_rig import Truth, on_model, plant_changes
from rtctl.model.task import ControlLaw, Task
from rtctl.runner.engine.program import program_for
from tests.support import CONFIGS, experiment

SHIPPED = sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def numbers_of(program):
    return {role: memory_of(record).tobytes() for role, record in program.records.items()}


@pytest.mark.parametrize("name", SHIPPED)
def test_an_experiment_and_its_program_survive_pickling(name):
    loaded = rtctl.load(CONFIGS / f"{name}.yaml")
    program = program_for(loaded)
    again, program_again = pickle.loads(pickle.dumps((loaded, program)))
    assert (again.resolved(), again.rig.resolved()) == (loaded.resolved(), loaded.rig.resolved())
    assert numbers_of(program_for(again)) == numbers_of(program_again) == numbers_of(program)
    assert program_again.kernels == program.kernels


def test_a_users_kernel_runs_in_another_process_after_its_file_is_gone(cli):
    Path("law.py").write_text((CONFIGS / "twisting.py").read_text())
    keys = {
        "controller": {"type": "law.py:Twisting", "k1": 2, "k2": 1, "k3": 1, "k4": 0.5},
        "duration": 1,
        "expect": [],
    }
    loaded = rtctl.load(CONFIGS / "step.yaml", overrides=keys | {"reference": "9 mm"})
    Path("law.py").unlink()
    script = (
        "import pickle, sys, rtctl; "
        "rtctl.simulate(pickle.load(sys.stdin.buffer)).signals['output'].tofile('u')"
    )
    subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(loaded), check=True, timeout=300
    )
    np.testing.assert_array_equal(np.fromfile("u"), rtctl.simulate(loaded).signals["output"])


def test_another_plant_gets_the_limits_that_its_file_would_and_keeps_the_stated_ones():
    stated = "rig.limits.following_error=3 mm"
    rig = experiment("step", stated).rig
    axis = replace(rig.axis(), plant=rig.plant.with_changes({"damping": 40.0, "mass": 0.8}))
    from_a_file = experiment("step", stated, "rig.plant.damping=40", "rig.plant.mass=0.8").rig
    varied = rig.with_axis(axis, 5000)
    assert varied.limits.model_dump() == from_a_file.limits.model_dump() != rig.limits.model_dump()
    assert varied.limits.following_error == 3e-3 and varied.driver(5000).setup.plant.mass == 0.8


@pytest.mark.parametrize(("mass", "refused"), [(3.0, False), (3.5, True)])
def test_a_varied_rig_keeps_its_invariants(mass, refused):
    """10 V carry 3.34 kg."""
    rig = experiment("step").rig
    axis = replace(rig.axis(), plant=rig.plant.with_changes({"mass": mass}))
    if refused:
        with pytest.raises(FieldError) as refusal:
            rig.with_axis(axis, 5000)
        assert refusal.value.key == "limits.output"
    else:
        assert rig.with_axis(axis, 5000).plant.mass == mass


def built(rig, amplitude):
    controller = KernelChoice.controller("pid", 5000.0, kp=900.0, ki=3000.0, kd=2.0)
    differentiator = KernelChoice.differentiator("lowpass", 5000.0, cutoff=math.tau * 80)
    sine = SignalChoice.of(Sine.model_construct(amplitude=amplitude, frequency=20.0))
    task = Task.of(rig.axis(), ControlLaw(controller, differentiator), disturbance=sine)
    return Experiment.of("built", rig, 5000.0, 1.0, [task])


def test_an_experiment_built_of_values_is_the_one_that_a_file_gives(cli):
    Path("e.yaml").write_text(
        "duration: 1 s\ncontroller: {type: pid, kp: 900, ki: 3000, kd: 2}\n"
        "differentiator: {type: lowpass, cutoff: 80 Hz}\n"
        "disturbance: {type: sine, amplitude: 1, frequency: 20 rad/s}"
    )
    loaded = rtctl.load("e.yaml")
    assert built(loaded.rig, 1.0).resolved() == loaded.resolved()
    assert numbers_of(program_for(built(loaded.rig, 1.0))) == numbers_of(program_for(loaded))
    with pytest.raises(FieldError) as refusal:
        built(loaded.rig, 25.0)
    assert refusal.value.key == "disturbance"


def test_on_the_model_a_rig_loses_its_true_plant_and_takes_the_one_given():
    short = ("duration=1 s", "reference=9 mm", "expect=[]")
    loaded = experiment("step", *short, "rig.driver.true_plant.mass=0.9", "rig.driver.seed=4")
    truth = Truth(plants={"": plant_changes(damping=50.0)})
    expected = experiment("step", *short, "rig.driver.true_plant.damping=50", "rig.driver.seed=4")
    positions = [
        rtctl.simulate(one).signals["position"] for one in (on_model(loaded, truth), expected)
    ]
    np.testing.assert_array_equal(*positions)


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("disturbance: 25 V", ("disturbance",)),
        ("reference: [1 mm, {type: step, amplitude: 1 mm, at: 2 s}]", ("reference", 1, "at")),
        (
            "feedforward: [model, {type: sine, amplitude: 1, frequency: 3 kHz}]",
            ("feedforward", 1, "frequency"),
        ),
        ("differentiator: {type: lowpass, cutof: 80 Hz}", ("differentiator", "cutof")),
        ("blocks: {a: {type: gain, input: b, gain: 2}}", ("blocks", "a", "input")),
    ],
)
def test_a_refusal_gives_its_key_and_its_line_as_values(cli, line, key):
    Path("e.yaml").write_text(f"duration: 1 s\ncontroller: open_loop\n{line}")
    with pytest.raises(InvalidKeyError) as refusal:
        rtctl.load("e.yaml")
    assert (refusal.value.place, refusal.value.key) == ("e.yaml:3", key)
