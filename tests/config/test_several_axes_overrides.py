"""What stands outside `axes`, or is set there, reaches the axes that give keys of their own."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml

import rtctl
from rtctl.config.loading import Portable, load_rig
from rtctl.model.mistakes import Mistake
from rtctl.units.errors import QuantityFault
from tests.refusals import at
from tests.support import cause_of

PLANT = {
    "mass": "0.5 kg",
    "damping": 80,
    "force_constant": 17,
    "resistance": 5,
    "coil_time_constant": "1 ms",
    "stroke": [0, "20 mm"],
    "gravity": 0,
    "rest": "anywhere",
    "friction": "0.5 N",
}
ON_A_CURRENT_AMPLIFIER = PLANT | {"amplifier": "current"}
TASK = {
    "reference": {"type": "step", "offset": "5 mm", "amplitude": "6 mm", "at": "0.1 s"},
    "differentiator": {"type": "lowpass", "cutoff": "200 Hz"},
    "controller": {"type": "pid", "kp": 1200, "ki": 4348, "kd": 8},
}
WIDE = {"output": ["-10 V", "10 V"]}
NARROW = {"output": ["-2 V", "2000 mV"]}
GENTLE = "rig.limits.output=[-3 V, 3 V]"


@pytest.fixture(autouse=True)
def experiment_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.yaml").write_text(
        yaml.dump({"rig": "rig.yaml", "duration": "0.4 s", "axes": {"x": TASK, "y": TASK}})
    )


def write_rig(x=None, y=None, *, x_plant=PLANT, x_transfer=None, **common):
    axes = {
        "x": {"plant": x_plant, "limits": x, "transfer": x_transfer},
        "y": {"plant": PLANT, "limits": y},
    }
    Path("rig.yaml").write_text(yaml.dump({"driver": {"type": "sim"}, "axes": axes} | common))


def on_the_command_line(overrides):
    return rtctl.load("e.yaml", overrides=overrides).rig


def on_a_rig_alone(overrides):
    """As `autotune`, `design`, `doctor` and `safe` read it."""
    return load_rig("rig.yaml", 5000, overrides)


def at_a_point_of_a_study(overrides):
    return Portable.of(rtctl.load("e.yaml")).load(overrides).rig


@pytest.mark.parametrize("load", [on_the_command_line, on_a_rig_alone, at_a_point_of_a_study])
@pytest.mark.parametrize(
    ("of_x", "common", "overrides", "x", "y"),
    [
        (WIDE, None, [GENTLE], (-3, 3), (-3, 3)),
        (WIDE, None, {"rig.limits.output": np.array([-3.0, 3.0])}, (-3, 3), (-3, 3)),
        (WIDE, None, ["rig.limits={output: [-3 V, 3 V]}"], (-3, 3), (-3, 3)),
        ({"output": [-8, 8]}, None, ["rig.limits.output.1=3000 mV"], (-8, 3), (-10, 3)),
        (WIDE, {"output": [-6, 6]}, ["rig.limits.output.0=-3 V"], (-3, 10), (-3, 6)),
        (NARROW, None, [GENTLE], (-2, 2), (-3, 3)),
        (NARROW, None, ["rig.limits={output: [-3, 3]}"], (-2, 2), (-3, 3)),
        (NARROW, None, ["rig.limits={slew: 500}"], (-2, 2), (-10, 10)),
        (NARROW, None, ["rig.limits.output.1=3 V"], (-2, 2), (-10, 3)),
        ({"output": [-1, 8]}, None, [GENTLE], (-1, 3), (-3, 3)),
        (WIDE, {"output": [-1, 1]}, [GENTLE], (-3, 3), (-3, 3)),
        (WIDE, None, ["rig.limits.output=[-1, 1]", GENTLE], (-3, 3), (-3, 3)),
        (NARROW, None, [GENTLE, "rig.axes.x.limits.output=[-5, 5]"], (-5, 5), (-3, 3)),
        (NARROW, None, ["rig.axes.x.limits={output: [-5, 5]}", GENTLE], (-5, 5), (-3, 3)),
        (WIDE, None, ["rig.axes.y.limits.output.1=5 V", GENTLE], (-3, 3), (-3, 5)),
    ],
)
def test_an_override_binds_every_axis_and_loosens_none_that_it_does_not_name(
    load, of_x, common, overrides, x, y
):
    write_rig(of_x, limits=common)
    axes = load(overrides).axes
    assert (axes["x"].limits.output, axes["y"].limits.output) == (x, y)


@pytest.mark.parametrize(
    ("key", "of_x", "override", "x", "y"),
    [
        ("coil_current", "2 A", "500 mA", 0.5, 0.5),
        ("coil_current", "0.3 A", "none", 0.3, math.inf),
        ("slew", "none", "1 V/ms", 1000, 1000),
        ("missed_share", 0.02, "10 %", 0.02, 0.1),
        ("position", ["4 mm", "19 mm"], "[1 mm, 15 mm]", (0.004, 0.015), (0.001, 0.015)),
        ("safe_output", "-0.1 V", "0", 0, 0),
    ],
)
def test_every_kind_of_limit(key, of_x, override, x, y):
    write_rig({key: of_x})
    axes = on_the_command_line([f"rig.limits.{key}={override}"]).axes
    assert (getattr(axes["x"].limits, key), getattr(axes["y"].limits, key)) == (x, y)


def test_the_gentle_first_run_is_gentle_on_both_axes():
    write_rig(WIDE)
    bound = rtctl.simulate(rtctl.load("e.yaml", overrides=[GENTLE])).signals
    assert rtctl.simulate(rtctl.load("e.yaml")).signals["x.output"].max() > 6
    assert bound["x.output"].max() == bound["y.output"].max() == 3


@pytest.mark.parametrize("of_x", [["-1 A", "1 A"], [-1, 1], [-5, 5]])
def test_volts_are_refused_for_an_axis_in_amperes_unless_it_gets_its_own(of_x):
    write_rig({"output": of_x}, x_plant=ON_A_CURRENT_AMPLIFIER)
    with at("axes.x.limits.output.0", QuantityFault.WRONG_UNIT, "A").raised() as refusal:
        on_the_command_line([GENTLE])
    assert refusal.value.place == f"--set {GENTLE}"
    axes = on_the_command_line([GENTLE, "rig.axes.x.limits.output=[-0.5 A, 0.5 A]"]).axes
    assert (axes["x"].limits.output, axes["y"].limits.output) == ((-0.5, 0.5), (-3, 3))


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        (GENTLE, at("limits.output", Mistake.NO_EFFECT, "rig.axes.x.limits.output")),
        ("rig.limits.output.1=3 V", at("limits.output.1", Mistake.NO_EFFECT)),
        (
            "rig.limits.output=[-1000, 1000 mV]",
            at("axes.x.limits.output", "ambiguous", "-1000 mV"),
        ),
        ("rig.limits.output=[3 V, 4 V]", at("axes.x.limits.output", "[lowest, highest]")),
        ("rig.limits.output=1 V", at("axes.x.limits.output", Mistake.WRONG_SHAPE)),
        ("rig.limits.output.2=1 V", at("axes.x.limits.output", Mistake.OUT_OF_RANGE, 2)),
        ("rig.limits.outptu=[-1, 1]", at("axes.x.limits.outptu", Mistake.UNKNOWN_KEY, '"output"')),
    ],
)
def test_an_override_that_cannot_bind_is_refused_at_its_place(override, expected):
    write_rig(NARROW, NARROW)
    with expected.raised() as refusal:
        on_the_command_line([override])
    assert refusal.value.place == f"--set {override}"


def test_an_override_of_the_transfer_reaches_an_axis_with_its_own_unless_another_names_it():
    write_rig(x_transfer={"lift": "1 s", "park": "3 s"})
    for overrides, lifts in (
        (["rig.transfer.lift=4 s"], [4, 4]),
        (["rig.transfer={lift: 4 s}"], [4, 4]),
        (["rig.axes.x.transfer.lift=5 s", "rig.transfer.lift=4 s"], [5, 4]),
    ):
        axes = on_the_command_line(overrides).axes
        assert [axis.transfer.lift for axis in axes.values()] == lifts
        assert axes["x"].transfer.park == 3


def test_a_drivers_key_that_every_axis_replaces_is_refused_also_inside_a_section():
    heavier = {"true_plant": {"mass": 0.6}}
    write_rig(driver={"type": "sim", "axes": {"x": heavier, "y": heavier}})
    with at("driver.true_plant.mass", Mistake.NO_EFFECT).raised():
        on_the_command_line(["rig.driver.true_plant={mass: 0.7}"])


LOAD = {"faults": [{"type": "load_step", "at": "0.05 s", "size": "0.1 N"}]}
PULLED = {"type": "cable_pulled", "at": "0.2 s"}


@pytest.mark.parametrize("of_axes", [{"x": LOAD, "y": LOAD}, {"x": LOAD}])
def test_faults_for_all_axes_happen_beside_an_axiss_own_and_once_only_in_the_resolved_form(of_axes):
    write_rig(driver={"type": "sim", "faults": [PULLED], "axes": of_axes})
    experiment = rtctl.load("e.yaml")
    result = rtctl.simulate(experiment)
    assert (cause_of(result), result.trip_source) == ("reading_out_of_range", "x")
    assert result.signals["time"][-1] == pytest.approx(0.2)
    for rig in (experiment.rig, Portable.of(experiment).load().rig):
        kinds = {
            axis.name: [fault.type for fault in axis.options.faults]
            for axis in rig.driver_choice.axes
        }
        assert kinds == {
            name: ["load_step"] * (name in of_axes) + ["cable_pulled"] for name in "xy"
        }


@pytest.mark.parametrize(
    ("fault", "key"), [("{type: load_step}", "size"), ("{type: emergency_stop}", "type")]
)
def test_a_mistake_in_a_fault_for_all_axes_is_named_where_it_stands(fault, key):
    write_rig(driver={"type": "sim", "axes": {"x": LOAD, "y": LOAD}})
    with at(f"driver.faults.0.{key}").raised() as refusal:
        on_the_command_line([f"rig.driver.faults=[{fault}]"])
    assert refusal.value.place.startswith("--set rig.driver.faults")
