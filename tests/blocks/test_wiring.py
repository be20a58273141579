"""The order of blocks, and wiring that is refused."""

import random

import pytest
import yaml

import rtctl
from rtctl.config.loading import Portable
from rtctl.units.dimensions import product, quantity, units_match
from tests.axes.rigs import QUICK, loaded
from tests.support import CONFIGS, TIMINGS

RIG = {
    "driver": "sim",
    "axes": {"x": {"plant": {"preset": "paper"}}, "y": {"plant": {"preset": "paper"}}},
    "transfer": QUICK,
    "inputs": {"amps": {"unit": "A"}},
    "outputs": {"valve": {"unit": "V", "range": [0, 5]}, "power": {}},
    "enable": "power",
}
JOB = """rig: rig.yaml
duration: 1 s
axes:
  x: {reference: 9 mm, controller: {type: signal, from: push}}
  y: {controller: {type: signal, from: push}}
blocks:
  push: {type: gain, input: x.error, gain: -400 V/m}
  both: {type: sum, inputs: [push, x.output]}
outputs:
  valve: both
"""


def test_shuffling_blocks_and_axes_changes_no_bit(tmp_path):
    job = yaml.safe_load((CONFIGS / "xy_circle.yaml").read_text()) | {"duration": 0.3}
    job["blocks"] |= {
        "before": {"type": "delay", "input": "total"},
        "long_before": {"type": "delay", "input": "before"},
        "total": {"type": "sum", "inputs": ["contour", "long_before"], "every": 3},
    }
    job.pop("rig")
    rig, runs = yaml.safe_load((CONFIGS / "rigs/xy.yaml").read_text()) | {"transfer": QUICK}, set()
    for seed in range(6):
        shuffle = random.Random(seed).sample
        shuffled = {
            key: dict(shuffle(list(job[key].items()), len(job[key]))) for key in ("blocks", "axes")
        }
        signals = rtctl.simulate(loaded(tmp_path, job | shuffled, rig)).signals
        runs.add(tuple((name, signals[name].tobytes()) for name in signals if name not in TIMINGS))
    assert len(runs) == 1 and signals["long_before"].any()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "input: x.error",
            "input: x.eror",
            r':7: blocks.push.input: there is no signal "x.eror": did you mean "x.error"',
        ),
        (
            "input: x.error",
            "input: position",
            r":7: .*name its axis, as in x.position or y.position",
        ),
        ("input: x.error", "input: y.error", r":7: .*its axis has no reference"),
        ("input: x.error", "input: x.true_position", r":7: .*the driver's own"),
        ("input: x.error, ", "", r":7: blocks.push.inputs?: is missing"),
        (
            "[push, x.output]",
            "[push, 3]",
            r":8: blocks.both.inputs.1: .*a block of the type constant",
        ),
        (
            "[push, x.output]",
            "[push, amps]",
            r":8: blocks.both.inputs.1: is in A, and cannot be added to V",
        ),
        ("[push, x.output]", "[push, x.output], signs: [+]", r":8: .*needs a sign for each input"),
        ("-400 V/m", "-400 A/m", r":8: .*cannot be added"),
        ("-400 V/m", "[1, 2]", r":7: blocks.push.gain: needs a value for each input"),
        ("-400 V/m", ".inf", r":7: blocks.push.gain"),
        ("-400 V/m", "-400 V/parsec", r':7: .*"parsec" is not a unit'),
        (
            "9 mm, controller: {type: signal, from: push",
            "9 mm, controller: {type: signal, from: amps",
            r":4: .*in A, but V",
        ),
        (
            "valve: both",
            "valve: x.position",
            r":10: outputs.valve: x.position is in m, but V is needed",
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: both, gain: 1",
            r":[78]: .*algebraic loop, \w+ -> \w+ -> .*delay",
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: push, gain: 1",
            r":7: .*algebraic loop, push -> push",
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: y.output, gain: 1",
            r"algebraic loop, .*y.output",
        ),
        ("[push, x.output]", "[push, valve]", r"algebraic loop, .*valve"),
        ("outputs:\n  valve: both\n", "", r"job.yaml.*nothing drives the rig's output valve"),
        ("valve: both", "valve: [both, push]", r":10: .*only one signal can drive it"),
        ("valve: both", "valve: both\n  valve: push", r":11: .*twice"),
        (
            "valve: both",
            "valve: both\n  x: push",
            r":11: outputs.x: is an axis, which its controller drives",
        ),
        ("valve: both", "valve: both\n  power: push", r":11: .*the rig's enable line"),
        ("valve: both", "valv: both", r':10: .*did you mean "valve"'),
        ("  both: {", "  amps: {", r":8: .*would name both a block and one of the rig's inputs"),
        ("type: sum", "type: summ", r':8: .*did you mean "sum"'),
        ("type: sum", "type: sum, evry: 2", r':8: .*did you mean "every"'),
        ("type: sum", "type: sum, every: 0", r":8: blocks.both.every"),
        (
            "blocks:\n",
            "blocks:\n" + "".join(f"  b{n}: {{type: delay, input: time}}\n" for n in range(255)),
            "limit is 256",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_bad_wiring_is_refused_with_file_line_and_mend(tmp_path, old, new, words):
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(RIG))
    (path := tmp_path / "job.yaml").write_text(JOB)
    rtctl.load(path)
    assert JOB.count(old) == 1
    path.write_text(JOB.replace(old, new))
    with pytest.raises(rtctl.RtctlError, match=words) as error:
        rtctl.load(path)
    assert str(error.value).startswith(str(path))


@pytest.mark.parametrize("name", ["xy_circle", "motor_speed", "furuta_lqr"])
def test_the_resolved_form_gives_the_same_wiring_units_and_gains(name):
    first = rtctl.load(CONFIGS / f"{name}.yaml")
    again = Portable.of(first).load()
    assert (again.layout, again.resolved()) == (first.layout, first.resolved())


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("0.4 V/mm", 400, "V/m"),
        ("2 mN m", 0.002, "N m"),
        ("3 Nm", 3, "N m"),
        ("60 rpm", 6.283185307179586, "rad/s"),
        ("1 V/(mm s)", 1000, "V/(m s)"),
        ("5 1/ms", 5000, "1/s"),
        ("1e3", 1000, ""),
    ],
)
def test_a_gain_is_read_with_whatever_unit_it_has(text, value, unit):
    assert (quantity(text), quantity(text).unit) == (pytest.approx(value, rel=1e-15), unit)


def test_units_multiply_as_physics_has_it():
    assert (product("ohm", "A"), product("kg", "m/s^2"), product("kg m^2", "rad/s^2")) == (
        "V",
        "N",
        "N m",
    )
    assert (
        units_match("rad/s", "1/s")
        and units_match("", "V")
        and not units_match("m", "rad")
        and not units_match("l/min", "V")
    )
