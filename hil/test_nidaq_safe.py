"""The NI driver's ways to a safe output, for each way in which NI's library may behave."""

import subprocess
import sys

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import TaskMode
from nidaqmx.stream_writers import AnalogSingleChannelWriter, DigitalSingleChannelWriter

from hil import stand_in
from hil.test_conformance import drive
from hil.test_nidaq import SHIPPED, driver
from hil.test_nidaq_timing import Ticker
from rtctl.config.loading import load_rig
from rtctl.contract import RigError
from rtctl_nidaq import safe_state
from tests.support import PATIENCE

WATCHDOG = "driver.watchdog.line=port0/line0"
_KILLED_RUN = """
import os, sys
from rtctl.config.loading import load_rig
from rtctl.contract import Sample
card = load_rig(sys.argv[1], 5000, sys.argv[2:]).driver(5000)
port = card.open()
signals = card.signals_type()
sample = Sample(output=3.0)
card.start(0.0)
for _ in range(20):
    for function in (port.wait, port.read, port.write):
        assert function(port.state, signals, sample) == 0
os.kill(os.getpid(), 9)
"""


def kill_a_run(*overrides):
    """It leaves 1.5 V on the pin."""
    done = subprocess.run(
        [sys.executable, "-c", _KILLED_RUN, stand_in.RIG, *overrides], timeout=PATIENCE
    )
    assert abs(done.returncode) == 9


def rescue(rig, *overrides):
    card = load_rig(rig, 5000, [f"driver.device={stand_in.DEVICE}", *overrides]).driver(5000)
    with card.prepared():
        card.rescue()


@pytest.fixture
def patient(monkeypatch):
    """So that no stall of this machine can end the retries."""
    monkeypatch.setattr(safe_state, "_RESERVATION_TIMEOUT", PATIENCE)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(safe_state, "_RESERVATION_TIMEOUT", 0.02)


@pytest.mark.parametrize("lingers", [0, 20])
def test_a_rescue_outwaits_the_reservations_of_a_killed_run(bench, patient, lingers):
    bench.start(lingers=str(lingers), after_kill="is_disarmed")
    kill_a_run(WATCHDOG)
    earlier = len(bench.calls)
    rescue(stand_in.RIG, WATCHDOG)
    tries = [
        call
        for call in bench.calls[earlier:]
        if call.startswith(("LineLow", "WriteOnDemand", "Reset"))
    ]
    assert tries == ["LineLow", "WriteOnDemand ao"] * (lingers + 1)  # neither waits for the other
    pins = bench.finish()
    assert (pins["volts"].max(), pins["volts"][-1], pins["enabled"][-1]) == (1.5, 0, 0)


def test_a_rescue_says_so_if_the_line_stays_reserved_and_succeeds_once_it_is_free(bench, impatient):
    bench.start(after_kill="is_disarmed")
    kill_a_run(WATCHDOG)
    with driver(WATCHDOG) as card:
        with nidaqmx.Task() as other:
            other.do_channels.add_do_chan(f"{stand_in.DEVICE}/port0/line0")
            other.control(TaskMode.TASK_COMMIT)
            with pytest.raises(
                RigError,
                match=r"pin is safe.*enable line.* high.*-50103",
            ):
                card.rescue()
        card.rescue()
    pins = bench.finish()
    assert (pins["volts"][-1], pins["enabled"][-1]) == (0, 0)


def test_a_rescue_resets_a_card_whose_output_stays_reserved(bench, impatient):
    bench.start(lingers="1000000")
    kill_a_run()
    rescue(stand_in.RIG)
    assert bench.finish()["volts"][-1] == 0 and "ResetDevice" in bench.calls


def test_a_reset_is_not_trusted_on_a_card_that_may_keep_its_voltage(bench):
    bench.start(model="usb", fail="WriteOnDemand=-50405")
    with pytest.raises(RigError, match=r"ao0.*-50405.*reset"):
        rescue(stand_in.RIG, "driver.output_range=[0, 5]", "driver.amplifier_offset=0")


def test_a_rescue_takes_an_expired_watchdog_for_a_low_line_and_leaves_it_expired(bench):
    bench.start(watchdog="start_first")
    kill_a_run(WATCHDOG)
    bench.library.StandInPass(100_000)
    rescue(stand_in.RIG, WATCHDOG)
    pins = bench.finish()
    assert (pins["volts"][-1], pins["enabled"][-1]) == (0, 0) and "LineHighAgain" not in bench.calls


def test_a_rescue_needs_no_calibration_and_no_gain_for_zero_volts(bench):
    bench.start()
    kill_a_run()
    rescue(SHIPPED)
    assert bench.finish()["volts"][-1] == 0


def test_without_the_gain_a_rescue_does_not_guess_another_safe_output(bench):
    bench.start(after_kill="is_disarmed")
    kill_a_run(WATCHDOG)
    with pytest.raises(RigError, match=r" 0 V.*amplifier_gain"):
        rescue(SHIPPED, "limits.safe_output=1 V", WATCHDOG)
    pins = bench.finish()
    assert (pins["volts"][-1], pins["enabled"][-1]) == (0, 0)


@pytest.mark.parametrize("watchdog", ["lenient", "start_first", "clear_first"])
def test_the_next_run_clears_an_expired_watchdog_but_only_once_the_pin_is_safe(bench, watchdog):
    bench.start(watchdog=watchdog)
    kill_a_run(WATCHDOG)
    bench.library.StandInPass(300_000)
    earlier = len(bench.calls)
    with driver(WATCHDOG) as card:
        assert drive(card, np.full(500, 3.0))[1, -1] > 0.004  # so the amplifier is on again
        card.go_safe()
    calls = bench.calls[earlier:]
    assert watchdog == "lenient" or calls.index("WriteOnDemand ao") < calls.index("LineHighAgain")
    assert not bench.finish()["enabled"][-1]


def test_opening_drops_a_line_and_a_voltage_that_a_killed_run_has_left(bench):
    bench.start(after_kill="is_disarmed", fail="CreateAIVoltageChan=-50152")
    with nidaqmx.Task() as line, nidaqmx.Task() as output:
        line.do_channels.add_do_chan(f"{stand_in.DEVICE}/port0/line0")
        output.ao_channels.add_ao_voltage_chan(f"{stand_in.DEVICE}/ao0")
        line_writer = DigitalSingleChannelWriter(line.out_stream, auto_start=True)
        pin_writer = AnalogSingleChannelWriter(output.out_stream, auto_start=True)
        line_writer.verify_array_shape = False
        pin_writer.verify_array_shape = False
        line_writer.write_one_sample_one_line(True)
        pin_writer.write_one_sample(1.5)
    with pytest.raises(RigError), driver(WATCHDOG) as card:
        card.open()
    pins = bench.finish()
    assert (pins["volts"].max(), pins["volts"][-1], pins["enabled"][-1]) == (1.5, 0, 0)


def test_going_safe_drops_the_line_before_anything_else(bench):
    bench.start()
    with driver(WATCHDOG) as card:
        drive(card, np.ones(10))
        earlier = len(bench.calls)
        card.go_safe()
        assert bench.calls[earlier:] == ["LineLow", "StopTask ao", "StopTask ai"]


def test_a_safe_write_that_the_card_calls_late_is_made_again_on_demand(bench, monkeypatch):
    bench.start()
    with driver() as card:
        Ticker(card).ticks(10, 3.0)
        monkeypatch.setenv("STAND_IN_FAIL", "WriteClocked=-209801")
        card.go_safe()
    volts = bench.finish()["volts"]
    assert (volts.max(), volts[-1]) == (1.5, 0)


@pytest.mark.parametrize("after_kill", ["stays_armed", "is_disarmed"])
def test_the_watchdog_drops_the_line_of_a_living_loop_that_stalls(bench, after_kill):
    bench.start(after_kill=after_kill, watchdog="clear_first")
    with driver(WATCHDOG) as card:
        ticker = Ticker(card)
        ticker.ticks(10, 3.0)
        bench.library.StandInPass(80_000)
        assert "driver.watchdog.timeout" in card.explain(ticker.tick(3.0))
        card.go_safe()
    pins = bench.finish()
    driven = pins["time_ns"][(pins["volts"] != 0) & (pins["enabled"] == 1)]
    assert 48e6 < np.ptp(driven) <= 50e6
