"""The NI driver on the stand-in, where that behaves as NI's manuals say of particular cards."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from nidaqmx.error_codes import DAQmxErrors

import rtctl
from hil.several import GAINS
from hil.test_channels import ENCODER, RIG, WIRING, keys
from hil.test_conformance import steady
from hil.test_nidaq import driver
from hil.test_nidaq_timing import Ticker
from rtctl.contract import RigError
from rtctl_nidaq.driver import NidaqDriver
from tests.drivers.driving import driver_of, respond

CLOCKS_LOST = (
    DAQmxErrors.WAIT_FOR_NEXT_SAMPLE_CLOCK_OR_READ_DETECTED_3_OR_MORE_MISSED_SAMP_CLKS.value
)
BUTTON = "driver.inputs.button.inverted=false"


@pytest.fixture
def wired(bench, tmp_path):
    """The rig of test_channels.py, with its emergency stop as a closed contact from 5 V."""

    def start(faults=(), **settings):
        wiring = f"{WIRING},line2=output1,line5=input2"
        bench.start(GAINS | {"noise": 0, "faults": list(faults)}, RIG, wiring=wiring, **settings)
        return lambda *overrides: closing(driver_of(tmp_path, keys("nidaq"), BUTTON, *overrides))

    return start


def findings_of(card):
    return {finding.topic: finding for finding in card.examine()}


@pytest.mark.parametrize(
    ("state", "inverted", "level"),
    [
        ("line2=high", False, "problem"),
        ("line2=low", False, "ok"),
        ("line2=low", True, "problem"),
        ("line3=high", False, "note"),
        ("fixed", False, "note"),
    ],
)
def test_a_card_that_enables_the_amplifier_at_power_up_is_refused(wired, state, inverted, level):
    with wired(power_up=state)(f"driver.outputs.power.inverted={inverted}") as card:
        findings = findings_of(card)
        if level != "problem":
            assert findings["power-up port0/line2"].level == level
            card.open()
            return
        assert findings["card"].level == level and "power-up" in findings["card"].text
        with pytest.raises(RigError, match=r"power.output: .*power-up"):
            card.open()


@pytest.mark.parametrize(("pull_down", "reads_closed"), [("100e3", True), ("1e3", False)])
def test_doctor_shows_whether_the_pull_down_lets_the_emergency_stop_open(
    wired, pull_down, reads_closed
):
    with wired([{"type": "emergency_stop"}], pull_up="17e3", pull_down=pull_down)() as card:
        assert findings_of(card)["input button"].level == ("ok" if reads_closed else "problem")


def tick_with_a_stall(card, bench, port, where):
    """Gives what the 601st tick sees, if the loop stalls for 1 ms in it."""

    def stalling(*arguments):
        if where == "before the wait":
            bench.library.StandInPass(1000)
        status = port.wait(*arguments)
        if where == "before the read":
            bench.library.StandInPass(1000)
        return status

    return respond(card, steady(1), replace(port, wait=stalling), first=600)


@pytest.mark.parametrize(
    ("where", "lost_in"), [("before the read", "read"), ("before the wait", "wait")]
)
@pytest.mark.parametrize("lost_clocks", ["survives", "ends"])
def test_a_counter_that_misses_three_clocks_is_only_late_if_its_task_lives(
    wired, bench, where, lost_in, lost_clocks
):
    with wired(lost_in=lost_in, lost_clocks=lost_clocks)(ENCODER) as card:
        port = card.open()
        card.start(0.0)
        before = respond(card, steady(600), port)
        seen = tick_with_a_stall(card, bench, port, where)
        if lost_clocks == "ends":
            assert seen["status"][0] == CLOCKS_LOST and "counter_timing" in card.explain(
                CLOCKS_LOST
            )
        else:  # the motor turns at 7.5 rad/s, so a stale count would be 7.5 mrad short
            assert seen["status"][0] == 0 and 7e-3 < seen["turn"][0] - before["turn"][-1] < 13e-3


def test_a_counter_that_is_read_on_demand_cannot_miss_a_clock(wired, bench):
    with wired(lost_clocks="ends")(ENCODER, "driver.counter_timing=on_demand") as card:
        port = card.open()
        card.start(0.0)
        respond(card, steady(600), port)
        assert tick_with_a_stall(card, bench, port, "before the read")["status"][0] == 0
    assert "CfgSampClkTiming counter" not in bench.calls and "CfgSampClkTiming ao" in bench.calls


@pytest.mark.parametrize(("terminal", "refused"), [("differential", True), ("rse", False)])
def test_an_input_may_not_be_a_differential_inputs_negative_lead(wired, terminal, refused):
    with wired()(
        f"driver.inputs.flow.terminal={terminal}",
        "driver.inputs.amperes={input: ai10, terminal: rse}",
    ) as card:
        if refused:
            with pytest.raises(
                RigError,
                match=r"ai2 .*driver.inputs.amperes.input \(ai10\).* AI 10",
            ):
                card.open()
        else:
            card.open()


@pytest.mark.parametrize(
    ("unsupported", "named"),
    [
        ("late", "late warnings on the input, late warnings on the output"),
        ("wait", "the wait's mode, a polled read beside an interrupt"),
        ("read", "the read's mode"),
    ],
)
def test_a_real_time_setting_that_only_the_verify_refuses_is_done_without(
    bench, unsupported, named
):
    bench.start(unsupported=unsupported)
    with driver() as card:
        ticker = Ticker(card)
        assert ticker.ticks(50)[0, -1] == 49 and ticker.port.facts["card_refused"] == named


@pytest.mark.parametrize(("slow_every", "fits"), [("10", False), ("50", True)])
def test_the_rate_is_judged_by_the_slow_calls(bench, slow_every, fits):
    """A read and a write take 0.5 ms each, and now and then 2 ms more."""
    bench.start(model="usb", slow_every=slow_every, slow_us="2000")
    with driver("driver.output_range=[0, 5]", "driver.timing=on_demand", rate=500) as card:
        if fits:
            assert card.open().facts["card_call_time"] == pytest.approx(1e-3, rel=0.01)
        else:
            with pytest.raises(RigError, match=r"rate: .* 3000 µs.* 200 Hz"):
                card.open()


def test_the_rate_leaves_room_for_the_watchdogs_reset(bench):
    bench.start(call_us="50", watchdog="start_first")
    with driver() as card:
        card.open()
    with (
        driver("driver.watchdog.line=port0/line0") as card,
        pytest.raises(RigError, match=r"rate: .* 150 µs"),
    ):
        card.open()


def test_a_pc_that_lists_no_card_is_told_which_need_windows(bench):
    bench.start(model="none")
    assert "USB-6003" in list(NidaqDriver.survey())[-1].remedy


def volts_of_a_pulled_cable(bench, folder, ohms, *overrides):
    """On `lift`, which is scanned after the 4.6 V of `turn`."""
    plant = GAINS | {"noise": 0}
    plant["axes"] = plant["axes"] | {
        "lift": {"amplifier_gain": 2, "faults": [{"type": "cable_pulled"}]}
    }
    bench.start(plant, RIG, wiring=WIRING, open_input="grounded", input_ohms=ohms)
    rig = keys("nidaq") | {"axes": dict(reversed(RIG["axes"].items()))}
    with closing(driver_of(folder, rig, *overrides)) as card:
        return 1 + 400 * respond(card, {"lift": np.zeros(20)})["lift"][-1]


@pytest.mark.parametrize(("settling", "interval"), [("null", 14e-6), ("20 us", 24e-6)])
def test_settling_lets_a_pulled_cable_read_less_of_its_neighbour(
    bench, tmp_path, settling, interval
):
    """100 kΩ and the stand-in's 100 pF take 10 µs, and a conversion 4 µs."""
    volts = volts_of_a_pulled_cable(bench, tmp_path, "1e5", f"driver.settling={settling}")
    assert volts == pytest.approx(4.6 * math.exp(-interval / 10e-6), abs=0.01)


def test_a_settling_that_does_not_fit_the_period_is_refused(wired):
    with (
        wired()("driver.settling=40 us") as card,
        pytest.raises(RigError, match=r"driver.settling: .* 4 inputs.* 176 µs"),
    ):
        card.open()


@pytest.mark.parametrize("filtered", [False, True])
def test_filters_keep_an_amplifiers_spikes_from_the_encoder_and_the_emergency_stop(wired, filtered):
    filters = ["driver.axes.turn.filter=5.12 us", "driver.inputs.button.filter=10.24 us"]
    with wired(glitches="1e-6")(ENCODER, *filters * filtered) as card:
        seen = respond(card, {"turn": np.zeros(20)})
    assert (not seen["turn"].any(), seen["button"].all()) == (filtered, filtered)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("driver.inputs.button.filter=1 ms", "driver.inputs.button.filter: .*-200077"),
        ("driver.inputs.button.filter=1 s", "filter"),
        ("driver.inputs.flow.filter=1 ms", "flow.filter: .*encoder"),
    ],
)
def test_a_filter_that_cannot_be_had_is_refused(wired, override, words):
    with pytest.raises(rtctl.RtctlError, match=words), wired()(override) as card:
        card.open()


@pytest.mark.parametrize(
    ("model", "overrides", "dropped"),
    [("pcie", [], True), ("pcie", ["driver.watchdog.armed=false"], False), ("m_series", [], False)],
)
def test_an_enable_line_gets_the_cards_watchdog_unasked(wired, bench, model, overrides, dropped):
    with wired(model=model, enable="2")(*overrides) as card:
        assert findings_of(card)["watchdog"].level == ("ok" if dropped else "warning")
        port = card.open()
        card.start(0.0)
        respond(card, steady(50), port)
        bench.library.StandInPass(1_000_000)  # the longest gap that a rig file may allow
        assert not respond(card, steady(1), port, first=50)["status"].any()
        bench.library.StandInPass(3_000_000)  # as if the PC had frozen
        card.go_safe()
    pins = bench.finish()
    enabled = pins["time_ns"][(pins["enabled"] == 1) & (pins["outputs/power"] == 1)]
    assert 1e-9 * np.ptp(enabled) == pytest.approx(2.2 if dropped else 4, abs=0.05)
