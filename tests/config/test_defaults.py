"""An override of a key in a section that the file leaves out."""

import pytest

import rtctl
from rtctl.config.loading import load_rig
from rtctl.model.mistakes import Mistake
from tests.refusals import at
from tests.support import CONFIGS, experiment


@pytest.mark.parametrize(
    ("name", "override", "whole"),
    [
        ("step", "differentiator.r=10", "differentiator={type: red, r: 10}"),
        (
            "xy_circle",
            "axes.y.differentiator.cutoff=9 Hz",
            "axes.y.differentiator={type: lowpass, cutoff: 9 Hz}",
        ),
        ("step", "disturbance.value=0.1 V", "disturbance=0.1 V"),
        ("step", "disturbance.fade_in=1 s", "disturbance={type: constant, value: 0, fade_in: 1 s}"),
        ("motor_speed", "feedforward.value=0.1 V", "feedforward=0.1 V"),
        ("sine_chosm", "controller.lambda.1=6", "controller.lambda=[2.7, 6, 1.1]"),
        ("step", "rig.driver.noise=0", "rig.driver={type: sim, noise: 0}"),
        ("step", "rig.limits.output.0=-5 V", "rig.limits.output=[-5 V, 10 V]"),
        ("step", "rig.plant.stroke[1]=20 mm", "rig.plant.stroke=[0, 20 mm]"),
        ("xy_circle", "rig.axes.x.limits.output.1=3 V", "rig.axes.x.limits.output=[-5 V, 3 V]"),
    ],
)
def test_it_changes_the_default(name, override, whole):
    overridden, expected = experiment(name, override), experiment(name, whole)
    assert (overridden.resolved(), overridden.rig.resolved()) == (
        expected.resolved(),
        expected.rig.resolved(),
    )


def test_it_does_so_from_python_and_on_a_rig_alone():
    assert (
        rtctl.load(
            CONFIGS / "step.yaml", overrides={"differentiator.r": 10}
        ).differentiator.options.r
        == 10
    )
    assert load_rig(None, 5000, ["limits.output.1=4 V"]).limits.output == (-10, 4)


def test_a_default_limit_follows_the_overridden_plant():
    limits = experiment("step", "rig.limits.position.0=1 mm", "rig.plant.stroke.1=30 mm").rig.limits
    assert limits.position[0] == 0.001 and 0.028 < limits.position[1] < 0.03


def test_an_axis_of_a_shared_plant_keeps_the_unit_that_it_has_from_there():
    plant = experiment(
        "furuta_lqr", "rig.axes.arm.plant=null", "rig.axes.arm.plant.rest=0"
    ).rig.plant
    assert (plant.unit, plant.rest) == ("rad", 0)


def test_another_type_may_still_be_chosen_in_any_order():
    chosen = experiment("step", "differentiator.cutoff=50 Hz", "differentiator.type=lowpass")
    assert chosen.differentiator.name == "lowpass"


def test_an_index_beyond_the_default_is_refused():
    with at("limits.output", Mistake.OUT_OF_RANGE, 2).raised():
        experiment("step", "rig.limits.output.2=1 V")


def test_a_study_sets_and_sweeps_it(cli, tmp_path):
    keys = "set: {differentiator.scheme: euler}\ngrid: {differentiator.r: [6, 10]}"
    (tmp_path / "s.yaml").write_text(f"experiment: {CONFIGS / 'step.yaml'}\n{keys}")
    assert cli("sweep", "s.yaml", "--workers", 1, "--json").json["completed"] == 2
