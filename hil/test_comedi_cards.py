"""The Comedi driver on a stand-in that behaves as the kernel's source says particular cards do."""

import errno
import re
from contextlib import closing

import pytest

from hil import stand_in
from rtctl.contract import RigError
from tests.drivers.driving import driver_of, respond

PLANT = {
    "mass": "0.538 kg",
    "damping": 80.49,
    "force_constant": 17.16,
    "resistance": "5.23 ohm",
    "coil_time_constant": "1.2 ms",
    "stroke": ["0 mm", "18 mm"],
    "gravity": 9.81,
}
SECTIONS = {
    "plant": PLANT,
    "limits": {"output": [-5, 5], "coil_current": "1 A"},
    "inputs": {"echo": {"unit": "V"}, "button": {"digital": True}},
    "outputs": {"valve": {"unit": "V", "range": [0, 4], "safe": 1}, "power": {"digital": True}},
    "enable": "power",
}
DRIVER = {
    "type": "comedi",
    "device": f"/dev/{stand_in.DEVICE}",
    "calibration": {"gain": "2.5 mm/V", "offset": "-2.5 mm"},
    "amplifier_gain": 2,
    "inputs": {"echo": {"input": "ai2"}, "button": {"input": "port0/line9"}},
    "outputs": {"valve": {"output": "ao1"}, "power": {"output": "port0/line0"}},
}
WIRING = "ai0=axis0,ao0=axis0,ao1=output0,line0=output1,line9=input1"


@pytest.fixture
def card(bench, tmp_path):
    def start(**settings):
        bench.start(stand_in.PLANT, SECTIONS, wiring=WIRING, step_us="200", **settings)
        return lambda *overrides: closing(
            driver_of(tmp_path, SECTIONS | {"driver": DRIVER}, *overrides)
        )

    return start


def volts_on(bench, *numbers):
    return pytest.approx(
        [bench.comedi.StandInMillivoltsOut(number) / 1000 for number in numbers], abs=2e-3
    )


def jumpers(span, output_range=None):
    keys = {"jumper_range": span, "output_range": output_range or span}
    return [
        f"driver.{owner}{key}={value}"
        for owner in ("", "outputs.valve.")
        for key, value in keys.items()
    ]


@pytest.mark.parametrize("name", ["cb_pcimdas", "cb_pcimdda", "amplc_pci224", "usbdux"])
@pytest.mark.parametrize("way", ["open", "rescue"])
def test_an_output_whose_range_a_jumper_sets_is_not_written_until_the_file_states_it(
    card, bench, name, way
):
    """The code for 0 V on ±10 V would give 5 V here."""
    with (
        card(driver=name, jumper="0,10")() as driver,
        pytest.raises(RigError, match=r"jumper_range: .*missing"),
    ):
        getattr(driver, way)()
    assert not bench.finish()["volts"].any()


@pytest.mark.parametrize("name", ["cb_pcimdas", "cb_pcimdda", "amplc_pci224"])
@pytest.mark.parametrize(("jumper", "output_range"), [([0, 10], [0, 5]), ([-10, 10], [-5, 5])])
def test_outputs_are_true_on_the_jumpers_range_however_narrow_the_files(
    card, bench, name, jumper, output_range
):
    make = card(driver=name, jumper="{},{}".format(*jumper))
    with make(*jumpers(jumper, output_range)) as driver:
        respond(driver, {"": [3.0] * 3, "valve": [4.0] * 3})
        assert volts_on(bench, 0, 1) == [1.5, 4]
        driver.go_safe()
    assert volts_on(bench, 0, 1) == [0, 1]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (jumpers([-3, 3]), r"jumper_range: (?!.*missing).*\[0 V, 10 V\]"),
        (
            jumpers([-5, 5], [-10, 10]),
            r"output_range: .*jumper_range.*\[-5 V, 5 V\]",
        ),
    ],
)
def test_a_jumper_range_that_does_not_fit_is_refused(card, overrides, words):
    with card(driver="cb_pcimdda")(*overrides) as driver, pytest.raises(RigError, match=words):
        driver.open()


def test_outputs_that_share_one_range_are_refused_two_and_still_go_safe(card, bench):
    make = card(driver="amplc_pci230")
    with (
        make("driver.outputs.valve.output_range=[0, 10]") as driver,
        pytest.raises(RigError, match=r"valve.output: .*\[0 V, 10 V\]"),
    ):
        driver.open()
    assert volts_on(bench, 0, 1) == [0, 1]
    with make() as driver:
        driver.open()


@pytest.mark.parametrize(
    ("jumper", "level", "gain", "offset"),
    [("-10,10", "ok", 1, 0), ("0,10", "problem", 0.5, 5), ("-5,5", "problem", 0.5, 0)],
)
def test_the_loop_back_gives_each_outputs_gain_and_offset(
    card, monkeypatch, jumper, level, gain, offset
):
    monkeypatch.setattr("rtctl_cards.loop_back._CYCLES", 3)
    make = card(driver="cb_pcimdas", jumper=jumper, loop_back="1")
    with make(*jumpers([-10, 10]), "driver.inputs.echo.input=ai1") as driver:
        findings = {finding.topic: finding for finding in driver.loop_back()}
    for topic, pins in (("loop-back", "ai0 .*ao0"), ("loop-back valve", "ai1 .*ao1")):
        figures = re.search(rf"{pins}.* gain (\S+) .*offset (\S+) V", findings[topic].text)
        assert list(map(float, figures.groups())) == pytest.approx([gain, offset], abs=2e-3)
        assert findings[topic].level == level and (
            level == "ok" or "jumpers" in findings[topic].remedy
        )


@pytest.mark.parametrize(("spare_input", "level"), [(True, "problem"), (False, "warning")])
def test_the_loop_back_names_an_output_that_no_input_follows(card, monkeypatch, spare_input, level):
    monkeypatch.setattr("rtctl_cards.loop_back._CYCLES", 3)
    as_a_line = ["inputs.echo={digital: true}", "driver.inputs.echo={input: port0/line10}"]
    with card(loop_back="1")(*([] if spare_input else as_a_line)) as driver:
        findings = {finding.topic: finding for finding in driver.loop_back()}
    assert (findings["loop-back"].level, findings["loop-back valve"].level) == ("ok", level)


@pytest.mark.parametrize("way", ["open", "rescue"])
def test_the_lines_of_a_sensoray_626_are_refused_and_never_configured(card, bench, way):
    with (
        card(driver="s626")() as driver,
        pytest.raises(RigError, match=r"power.output: .*direction"),
    ):
        getattr(driver, way)()
    assert volts_on(bench, 0, 1) == [0, 1] and not bench.finish()["outputs/power"].any()


def test_the_analogue_outputs_are_safe_before_any_direction_is_set(card, bench):
    make = card()
    bench.comedi.comedi_dio_config(None, 3, 9, 1)  # as another program may have left it
    earlier = len(bench.calls)
    with make() as driver:
        driver.open()
    calls = [call for call in bench.calls[earlier:] if call != "open"]
    assert calls == ["first write ao0", "first write ao1", "turn line9 in", "turn line0 out"]


def test_lines_with_a_direction_each_may_be_neighbours(card, bench):
    with card(driver="ni_pcimio")("driver.inputs.button.input=port0/line1") as driver:
        assert "problem" not in {
            finding.level for finding in driver.examine() if finding.topic != "sensor"
        }
        driver.open()
    assert bench.comedi.StandInDrivenLines() == 1


@pytest.mark.parametrize(
    ("name", "echo", "words"),
    [
        ("ni_pcimio", "{input: ai9}", "echo.terminal: ai9 .*differential"),
        ("ni_pcimio", "{input: ai8, terminal: rse}", r"\bAI 8\b"),
        ("ni_pcimio", "{input: ai9, terminal: rse}", None),
        ("ni_pcimio", "{input: ai1}", None),
        ("adv_pci1710", "{input: ai3}", "echo.terminal: .*negative lead"),
        ("adv_pci1710", "{input: ai1, terminal: rse}", r"\bAI 1\b"),
        ("adv_pci1710", "{input: ai8}", None),
        ("amplc_pci230", "{input: ai1, terminal: rse}", r"\bAI 1\b"),
        ("amplc_pci230", "{input: ai1}", None),
        ("cb_pcidas", "{input: ai8}", "echo.terminal: .*negative lead"),
    ],
)
def test_a_differential_input_needs_a_negative_lead_of_its_own(card, name, echo, words):
    line = "port0/line1" if name == "ni_pcimio" else "port0/line9"
    with card(driver=name)(
        f"driver.inputs.echo={echo}", f"driver.inputs.button.input={line}"
    ) as driver:
        if words:
            with pytest.raises(RigError, match=words):
                driver.open()
        else:
            assert respond(driver, {"": [0.0]})[""][0] == pytest.approx(0, abs=3e-5)


def test_a_range_that_the_library_gives_a_last_bit_short_is_taken(card):
    assert 200000 * 1e-6 < 0.2
    with card(driver="cb_pcidas")("driver.inputs.echo.input_range=[-0.2, 0.2]") as driver:
        assert abs(respond(driver, {"": [0.0]})["echo"][0]) == pytest.approx(
            0.2 / 65535, rel=1e-6
        )  # half a step


@pytest.mark.parametrize("soft", [{"soft": "1"}, {}])
def test_another_cards_calibration_is_refused_and_not_applied(card, bench, tmp_path, soft):
    make = card(**soft)
    (tmp_path / "calibration").write_text("valid pci-6221")
    with (
        make() as driver,
        pytest.raises(RigError, match=r"pci-6221 .* stand-in"),
    ):
        driver.open()
    assert not [call for call in bench.calls if call.startswith("apply")]
    assert volts_on(bench, 0) == [0.1 if soft else 0]  # by the nominal range


@pytest.mark.parametrize(
    ("failure", "words"),
    [
        (f"ai0={errno.ETIME}", "conversion"),
        (f"open={errno.ENODEV}", "comedi_config"),
    ],
)
def test_the_kernels_errors_are_explained(card, failure, words):
    with card(fail=failure)() as driver, pytest.raises(RigError, match=words):
        driver.open()
