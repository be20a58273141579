import codecs
import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import rtctl
from rtctl.config.document import parse_document
from rtctl.config.loading import Portable
from rtctl.model.mistakes import Mistake
from rtctl.units.errors import QuantityFault
from tests.refusals import at, mentions, refusal_of
from tests.support import CONFIGS, experiment

CHIRP = (CONFIGS / "chirp_chosm.yaml").read_text()
RIG = (CONFIGS / "rigs/sim.yaml").read_text()
BOMB = "".join(f"k{n}: &k{n} [{', '.join([f'*k{n - 1}' if n else 'x'] * 9)}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("old", "new", "line", "expected"),
    [
        ("duration:", "duraton:", 3, at("duraton", Mistake.UNKNOWN_KEY, '"duration"')),
        ("fade_in:", "fadein:", 6, at("disturbance.fadein", Mistake.UNKNOWN_KEY, '"fade_in"')),
        ("reference: 9 mm", "rate: 1 kHz", 4, at("rate", Mistake.DUPLICATE_KEY)),
        (
            "30 rad/s",
            "30",
            6,
            at("disturbance.end", QuantityFault.MISSING_UNIT, "30 rad/s", "30 Hz"),
        ),
        ("30 rad/s", "3 kHz", 6, at("disturbance.end", "Nyquist")),
        ("1 V", "1 mm", 6, at("disturbance.amplitude", QuantityFault.WRONG_UNIT, "mm")),
        ("1 V", "100 V", 6, at("disturbance", Mistake.OUT_OF_RANGE, "limits.output")),
        ("L: 0.4", "L: .nan", 8, at("controller.L", QuantityFault.NOT_FINITE, ".nan")),
        ("L: 0.4", "L: -0.4", 8, at("controller.L", Mistake.OUT_OF_RANGE, -0.4, 0)),
        ("L: 0.4", "L: 0,4", 8, at("controller.L", QuantityFault.AMBIGUOUS, "0,4", "0.4")),
        ("L: 0.4", "L:0.4", 8, at("controller", Mistake.MISSING_VALUE, "L:0.4")),
        ("L: 0.4", "L: 0.4, k1: 2", 8, at("controller.k1", "L")),
        ("L: 0.4", "k1: 2", 8, at("controller.k2")),
        (
            "L: 0.4",
            "L: 1, lambda: [2,7, 5, 1]",
            8,
            at("controller.lambda", QuantityFault.AMBIGUOUS, "2,7"),
        ),
        ("L: 0.4", "l: 0.4", 8, at("controller.l", Mistake.UNKNOWN_KEY, '"L"')),
        ("L: 0.4}", "L: 0.4", 8, at("", Mistake.UNCLOSED_BRACKET)),
        ("type: chosm", "type: chsom", 8, at("controller.type", Mistake.UNKNOWN_NAME, '"chosm"')),
        ("type: chosm, ", "", 8, at("controller", Mistake.WRONG_SHAPE, "type")),
        (
            "r: 8",
            "r: 8, scheme: eueler",
            7,
            at("differentiator.scheme", Mistake.UNKNOWN_NAME, '"euler"'),
        ),
        ("65 s", "1:30", 3, at("duration", QuantityFault.AMBIGUOUS, "1:30")),
        ("65 s", "10 s", 10, at("expect.0.from", Mistake.AFTER_THE_END, "10 s")),
        ("9 mm", "9", 4, at("reference", Mistake.OUTSIDE_WINDOW, '"9 mm"')),
        ("9 mm", "19 mm", 4, at("reference", Mistake.OUTSIDE_WINDOW, "limits.position")),
        ("9 mm", "!!python/object/apply:os.getcwd []", 4, at("reference", Mistake.YAML_TAG)),
        ("9 mm", "[" * 5000, 4, at("reference", Mistake.TOO_LARGE, 16)),
        ("9 mm", "", 4, at("reference", QuantityFault.NOT_A_SCALAR)),
        ("9 mm", "*nowhere", 4, at("reference", Mistake.UNKNOWN_NAME, "*nowhere")),
        ("9 mm", "9 mm\n---\nrate: 1", 6, at("", Mistake.SECOND_DOCUMENT)),
        ("9 mm", "9 \x07mm", 4, at("", Mistake.INVALID_CHARACTER)),
        ("  - {metric: rms_error", "\t- {metric: rms_error", 10, at("", Mistake.TAB_INDENTATION)),
        ("rms_error", "rms_eror", 10, at("expect.0.metric", '"rms_error"')),
        ("1.1 mm", "1.1 V", 10, at("expect.0.max", QuantityFault.WRONG_UNIT, "V")),
        ("rate: 5 kHz", BOMB, 6, at("k4", Mistake.TOO_LARGE, 20000)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_named_with_its_file_line_key_and_cause(
    cli, tmp_path, old, new, line, expected
):
    assert old in CHIRP
    (tmp_path / "x.yaml").write_text(CHIRP.replace(old, new))
    with expected.raised() as refusal:
        rtctl.load("x.yaml")
    assert refusal.value.place == f"x.yaml:{line}"
    done = cli("run", "x.yaml")
    assert done.status == 2
    assert done.err.startswith(f"x.yaml:{line}: ") and str(refusal.value) in done.err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("controller.L", at("", Mistake.MISSING_VALUE)),
        ("controller.L=0,4", at("controller.L", QuantityFault.AMBIGUOUS)),
        ("controller..L=1", at("", Mistake.INVALID_NAME)),
        ("reference.offset=1 mm", at("reference", Mistake.WRONG_SHAPE)),
        ("expect.3.max=1", at("expect", Mistake.OUT_OF_RANGE, 1)),
        ("rig.drivr.noise=0", at("drivr", Mistake.UNKNOWN_KEY, '"driver"')),
        ("rig.plant.mas=1", at("plant.mas", Mistake.UNKNOWN_KEY, '"mass"')),
        ("rig.plant.delay=5", at("plant.delay", "1 sample")),
        ("rig.driver.true_plant.delay=5", at("driver.true_plant.delay", "1 sample")),
        ("rig.driver.seed=1.5", at("driver.seed", Mistake.NOT_AN_INTEGER)),
        ("rig.limits.output=[10, -10]", at("limits.output", "[lowest, highest]")),
        ("rig.limits.output=[-1, 1]", at("limits.output", "0.538 kg", "plant.mass")),
        ("rig.limits.output=10", at("limits.output", Mistake.WRONG_SHAPE)),
        (
            "rig.limits.safe_output=11",
            at("limits.safe_output", Mistake.OUT_OF_RANGE, "limits.output"),
        ),
        ("rig.limits.position=[0, 20 mm]", at("limits.position", Mistake.OUT_OF_RANGE, "stroke")),
        ("rig.plant=3", at("plant", Mistake.WRONG_SHAPE)),
    ],
)
def test_a_mistake_in_a_flag_is_named(cli, override, expected):
    with expected.raised() as refusal:
        experiment("chirp_chosm", override)
    assert refusal.value.place == f"--set {override}"
    done = cli("check", CONFIGS / "chirp_chosm.yaml", "--set", override)
    assert done.status == 2
    assert done.err.startswith(f"--set {override}: ") and str(refusal.value) in done.err


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", at("", Mistake.EMPTY_FILE)),
        (b"#" * 300_000, refusal_of("256 KiB")),
        (bytes(range(256)), refusal_of("text")),
        (RIG.encode(), at("", Mistake.WRONG_KIND_OF_FILE, "--rig")),
    ],
    ids=["empty", "large", "binary", "rig"],
)
def test_a_file_of_the_wrong_kind_is_refused(tmp_path, content, expected):
    (tmp_path / "x.yaml").write_bytes(content)
    with expected.raised():
        rtctl.load(tmp_path / "x.yaml")


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (b"", "utf-16"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "cp1252"),
    ],
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_people_save_and_type_them(tmp_path, mark, encoding, newline):
    text = (
        CHIRP.replace("9 mm", "9000µm")
        .replace("type: chosm", "type:\tCHOSM")
        .replace("0.4", "4e-1")
    )
    text = text.replace("rate: 5 kHz", "---\nrate:\u00a05000\t# comment").replace("r: 8", "r: 008")
    (tmp_path / "x.yaml").write_bytes(mark + text.replace("\n", newline).encode(encoding))
    assert rtctl.load(tmp_path / "x.yaml").resolved() == experiment().resolved()


def test_the_shipped_rig_is_the_built_in_one():
    shipped = rtctl.load(CONFIGS / "step.yaml", CONFIGS / "rigs/sim.yaml").rig
    assert shipped.resolved() == experiment("step").rig.resolved()


def test_which_rig_is_chosen(cli, tmp_path, monkeypatch):
    for name in ("flag", "key", "environment"):
        (tmp_path / f"{name}.yaml").write_text(RIG)
    (tmp_path / "plain.yaml").write_text("duration: 1 s\ncontroller: open_loop\n")
    (tmp_path / "keyed.yaml").write_text("duration: 1 s\ncontroller: open_loop\nrig: key.yaml\n")
    monkeypatch.setenv("RTCTL_RIG", "environment.yaml")
    assert cli("check", "keyed.yaml", "--rig", "flag.yaml", "--json").json["rig"] == "flag.yaml"
    assert cli("check", "keyed.yaml", "--json").json["rig"] == "key.yaml"
    assert cli("check", "plain.yaml", "--json").json["rig"] == "environment.yaml"
    assert rtctl.load("plain.yaml").rig.name == "the built-in simulated rig"


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_resolved_form_loads_as_the_same_experiment(path):
    heavier = (
        [] if "rig: " in path.read_text() else ["rig.driver.true_plant.mass=0.6"]
    )  # their rigs have their own
    first = experiment(path.stem, *heavier, "rig.driver.true_plant.delay=3 samples")
    again = Portable.of(first).load()
    assert (again.resolved(), again.rig.resolved()) == (first.resolved(), first.rig.resolved())


@given(
    st.integers(0, len(CHIRP)),
    st.integers(0, 12),
    st.text(" \n\t:,-{}[]&*!|>'\"#%?0.e\\Uµ", max_size=5),
)
def test_a_mangled_file_loads_or_is_refused_with_its_place(start, cut, text):
    try:
        assert (
            Portable("x", CHIRP[:start] + text + CHIRP[start + cut :], RIG, {}).load().duration > 0
        )
    except rtctl.RtctlError as error:
        assert error.place.startswith("x (experiment)")


KEYS = [
    "rate",
    "duration",
    "reference",
    "disturbance",
    "disturbance.end",
    "controller",
    "controller.L",
    "expect",
]
KEYS += [
    "expect.0",
    "expect.0.max",
    "rig.plant",
    "rig.plant.stroke",
    "rig.plant.delay",
    "rig.driver",
    "rig.limits.jump",
]
VALUES = st.sampled_from(
    ["[]", "{}", "null", "[1]", "[[1], 2]", "{type: []}", "{1: 2}", "1e308", "1e-308", "0", "''"]
)


@given(
    st.lists(st.tuples(st.sampled_from(KEYS), VALUES | st.text(max_size=6)), min_size=1, max_size=2)
)
def test_any_override_loads_or_is_refused_with_its_place(pairs):
    try:
        assert experiment("chirp_chosm", *(f"{key}={value}" for key, value in pairs)).duration > 0
    except rtctl.RtctlError as error:
        assert error.place.startswith(("--set", str(CONFIGS), "the built-in"))


@pytest.mark.parametrize(
    "override",
    [
        "rig.limits.output=[-3000, 3000 mV]",
        "rig.limits.output=[-3000mV, 3000]",
        "rig.limits.reading=[-2, 20 mm]",
        "rig.driver.true_plant.stroke=[0 mm, 18]",
        "disturbance={type: stepped_sine, start: 1 Hz, end: 9 Hz, amplitude: [1, 2, 5 mV]}",
        "rig.driver={type: nidaq, amplifier_gain: 2, "
        "calibration: {table: [[1 V, 1], [8.2 V, 18 mm]]}}",
    ],
)
def test_a_bare_number_beside_a_scaled_unit_is_ambiguous(override):
    duration = "duration=null" if "stepped" in override else "duration=3"
    unit = "mV" if "mV" in override else "mm"
    with refusal_of("ambiguous", unit).raised():
        experiment("step", duration, override)


def test_lists_with_one_meaning_stay_valid():
    table = (
        "rig.driver={type: nidaq, amplifier_gain: 2, calibration: {table: [[1, 0], [8.2, 18 mm]]}}"
    )
    stated = ["rig.plant.preset=paper", "rig.limits.coil_current=1"]
    rig = experiment(
        "step", "rig.limits.output=[-5, 5 V]", "rig.plant.stroke=[0, 18 mm]", table, *stated
    ).rig
    assert (rig.limits.output, rig.plant.stroke) == ((-5, 5), (0, 0.018))


@pytest.mark.parametrize(
    "section",
    [
        "grid: {disturbance.amplitude: [1, 2, 5 mV]}",
        "grid: {disturbance.amplitude: {from: 0.001, to: 5 mV, steps: 3}}",
        "grid: {rig.limits.output: [[-3, 3], [-3000, 3000 mV]]}",
        "vary: {mass: [0.4, 700 g]}",
        "vary: {delay: [0.0002, 5 samples]}",
    ],
)
def test_a_studys_values_are_held_to_the_same(cli, tmp_path, section):
    (tmp_path / "s.yaml").write_text(f"experiment: {CONFIGS / 'sine_pid.yaml'}\n{section}\n")
    done = cli("sweep", "s.yaml")
    assert done.status == 2 and "s.yaml:2: " in done.err and mentions(done.err, "ambiguous")


@pytest.mark.parametrize("volts", [9, -5.3])
def test_a_safe_output_that_overheats_the_coil_is_refused_but_only_warns_in_simulation(cli, volts):
    words = [CONFIGS / "step.yaml", "--set", f"rig.limits.safe_output={volts}"]
    refused = cli("check", *words, "--rig", CONFIGS / "rigs/hil.yaml")
    assert refused.status == 2 and f"{abs(volts) / 5.23:.3g} A" in refused.err
    done = cli("run", *words, "--fast", "--json")
    assert (
        done.status == 0 and "safe_output" in done.err and "safe_output" in done.json["warnings"][0]
    )
    assert not experiment("step", "rig.driver=hil", "rig.limits.safe_output=5.2").rig.warnings


def test_of_several_merged_sections_the_earlier_wins():
    text = "a: &a {x: p, y: p}\nb: &b {y: q, z: q}\nc: {<<: [*a, *b, {w: r, z: r}], x: s}\n"
    assert parse_document(text, "x").data == yaml.safe_load(text)
    with at("b.<<", Mistake.WRONG_SHAPE, line=2).raised():
        parse_document("a: &a 1\nb: {<<: [*a]}", "x")


@pytest.mark.parametrize(
    ("written", "readings"),
    [("4,348", ["4.348", "4348"]), ("4,348.267", ["4348.267"]), ("1,316,000", ["1316000"])],
)
def test_a_comma_between_braces_is_offered_each_reading(written, readings):
    with pytest.raises(rtctl.RtctlError) as refusal:
        experiment("chirp_pid", f"controller={{type: pid, ki: {written}, kp: 1}}")
    assert re.findall(r'"([^"]*)"', str(refusal.value)) == [written, *readings]


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        (
            "motor_speed",
            ["blocks.drive.ki=1 ((((((h^9)^9)^9)^9)^9)^9)^9"],
            at("blocks.drive.ki", QuantityFault.WRONG_UNIT),
        ),
        (
            "flexure_move",
            ["rig.driver.true_plant.stiffness=5e-324"],
            at("driver.true_plant.stiffness", 0),
        ),
        ("flexure_move", ["rig.plant.damping=5e-324"], at("plant.damping", 0)),
        ("identify", ["disturbance.settle=1e308"], refusal_of("30 days")),
        ("step", ['expect.0.metric="\\ud800"'], at("", Mistake.INVALID_CHARACTER)),
        ("step", {"expect.0.metric": "\ud800"}, at("expect.0", Mistake.INVALID_CHARACTER)),
        # These would take minutes if the work grew with the square of their size.
        (
            "step",
            {"rig.plant.delay": "1" + " " * 250_000 + "x"},
            at("plant.delay", QuantityFault.WRONG_UNIT),
        ),
        (
            "flexure_move",
            {"filters.0.depth": "1" + " " * 250_000 + "x"},
            at("filters.0.depth", QuantityFault.WRONG_UNIT),
        ),
        ("step", {"controller": ".py:" * 60_000 + "\nx"}, at("controller.type", "shorter")),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_extreme_values_are_refused(name, overrides, expected):
    with expected.raised():
        rtctl.load(CONFIGS / f"{name}.yaml", overrides=overrides)


def test_an_upper_bound_is_stated_in_words():
    with at("realtime.priority", Mistake.OUT_OF_RANGE, 98).raised() as refusal:
        experiment("step", "rig.realtime.priority=99")
    assert "_" not in refusal.value.problem  # no name from the source code
