"""The order of blocks, and wiring that is refused."""

import random

import pytest
import yaml

import rtctl
from rtctl.config.loading import Portable
from rtctl.model.mistakes import Mistake
from rtctl.units.dimensions import product, quantity, units_match
from rtctl.units.errors import QuantityFault
from tests.axes.rigs import QUICK, loaded
from tests.refusals import at, refusal_of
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
    ("old", "new", "expected"),
    [
        (
            "input: x.error",
            "input: x.eror",
            at("blocks.push.input", Mistake.UNKNOWN_NAME, "x.eror", '"x.error"', line=7),
        ),
        (
            "input: x.error",
            "input: position",
            at("blocks.push.input", Mistake.UNKNOWN_NAME, "x.position", "y.position", line=7),
        ),
        ("input: x.error", "input: y.error", at("blocks.push.input", Mistake.NO_REFERENCE, line=7)),
        (
            "input: x.error",
            "input: x.true_position",
            at("blocks.push.input", Mistake.PRIVATE_SIGNAL, "driver", line=7),
        ),
        ("input: x.error, ", "", at("blocks.push.inputs", Mistake.MISSING_KEY, line=7)),
        (
            "[push, x.output]",
            "[push, 3]",
            at("blocks.both.inputs.1", Mistake.UNKNOWN_NAME, "constant", line=8),
        ),
        ("[push, x.output]", "[push, amps]", at("blocks.both.inputs.1", "A", "V", line=8)),
        ("[push, x.output]", "[push, x.output], signs: [+]", at("blocks.both.signs", line=8)),
        ("-400 V/m", "-400 A/m", at("blocks.both.inputs.1", "A", "V", line=8)),
        ("-400 V/m", "[1, 2]", at("blocks.push.gain", "input", line=7)),
        ("-400 V/m", ".inf", at("blocks.push.gain", QuantityFault.NOT_FINITE, line=7)),
        (
            "-400 V/m",
            "-400 V/parsec",
            at("blocks.push.gain", "parsec", "unit", line=7),
        ),
        (
            "9 mm, controller: {type: signal, from: push",
            "9 mm, controller: {type: signal, from: amps",
            at("axes.x.controller.from", Mistake.UNIT_MISMATCH, "A", "V", line=4),
        ),
        (
            "valve: both",
            "valve: x.position",
            at("outputs.valve", Mistake.UNIT_MISMATCH, "x.position", "m", "V", line=10),
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: both, gain: 1",
            at("blocks.push.input", Mistake.ALGEBRAIC_LOOP, "push", "both", "delay", line=7),
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: push, gain: 1",
            at("blocks.push.input", Mistake.ALGEBRAIC_LOOP, "push -> push", line=7),
        ),
        (
            "input: x.error, gain: -400 V/m",
            "input: y.output, gain: 1",
            refusal_of(Mistake.ALGEBRAIC_LOOP, "y.output"),
        ),
        ("[push, x.output]", "[push, valve]", refusal_of(Mistake.ALGEBRAIC_LOOP, "valve")),
        ("outputs:\n  valve: both\n", "", at("outputs", Mistake.UNDRIVEN, "valve")),
        (
            "valve: both",
            "valve: [both, push]",
            at("outputs.valve", Mistake.ALREADY_DRIVEN, "sum", line=10),
        ),
        (
            "valve: both",
            "valve: both\n  valve: push",
            at("outputs.valve", Mistake.DUPLICATE_KEY, line=11),
        ),
        (
            "valve: both",
            "valve: both\n  x: push",
            at("outputs.x", Mistake.ALREADY_DRIVEN, "controller", line=11),
        ),
        (
            "valve: both",
            "valve: both\n  power: push",
            at("outputs.power", Mistake.ALREADY_DRIVEN, "enable", line=11),
        ),
        ("valve: both", "valv: both", at("outputs.valv", Mistake.UNKNOWN_NAME, '"valve"', line=10)),
        ("  both: {", "  amps: {", at("blocks.amps", Mistake.NAME_COLLISION, "inputs", line=8)),
        ("type: sum", "type: summ", at("blocks.both.type", Mistake.UNKNOWN_NAME, '"sum"', line=8)),
        (
            "type: sum",
            "type: sum, evry: 2",
            at("blocks.both.evry", Mistake.UNKNOWN_KEY, '"every"', line=8),
        ),
        ("type: sum", "type: sum, every: 0", at("blocks.both.every", Mistake.OUT_OF_RANGE, line=8)),
        (
            "blocks:\n",
            "blocks:\n" + "".join(f"  b{n}: {{type: delay, input: time}}\n" for n in range(255)),
            at("blocks", Mistake.TOO_LARGE, 256),
        ),
    ],
    ids=lambda text: text[:30] if isinstance(text, str) else text.key,
)
def test_bad_wiring_is_refused_with_file_line_and_cause(tmp_path, old, new, expected):
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(RIG))
    (path := tmp_path / "job.yaml").write_text(JOB)
    rtctl.load(path)
    assert JOB.count(old) == 1
    path.write_text(JOB.replace(old, new))
    with expected.raised() as error:
        rtctl.load(path)
    assert error.value.place.startswith(str(path))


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
