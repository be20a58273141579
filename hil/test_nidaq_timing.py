"""The NI driver's ticks on a virtual clock, for each way in which NI's library may behave."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hil import stand_in
from hil.test_conformance import HOLD, K, drive
from hil.test_nidaq import driver
from rtctl.contract import Sample
from rtctl.system import scheduling
from tests.support import T

POLLING = 120e-6  # what the loop asks for at 5 kHz with real-time priority
QUIET = stand_in.PLANT | {"noise": 0}


class Ticker:
    """Opens and starts a driver, and calls its port as the loop would."""

    def __init__(self, card, polling=POLLING):
        self.port = card.open()
        self.signals = card.signals_type()
        self.sample = Sample(period=T)
        card.start(polling)

    def tick(self, output=0.0):
        """Returns the first error, or 0."""
        self.sample.output = output
        for function in (self.port.wait, self.port.read, self.port.write):
            status = function(self.port.state, self.signals, self.sample)
            if status:
                return status
        return 0

    def ticks(self, count, output=0.0):
        rows = []
        for _ in range(count):
            assert self.tick(output) == 0
            rows.append((self.sample.tick, self.sample.position, self.sample.lateness))
        return np.transpose(rows)


@pytest.mark.parametrize("timing", ["hardware", "on_demand"])
@pytest.mark.parametrize(("call_us", "work_us"), [(5, 0), (38, 0), (50, 0), (69, 0), (20, 100)])
def test_the_loop_sleeps_twice_what_linux_demands_however_long_a_tick_takes(
    bench, timing, call_us, work_us
):
    """A real-time thread may run for 0.95 s of each second."""
    bench.start(call_us=str(call_us))
    with driver(f"driver.timing={timing}") as card:
        ticker = Ticker(card)
        before = bench.library.StandInSlept()
        for _ in range(300):
            assert ticker.tick() == 0
            bench.library.StandInPass(work_us)
        assert (bench.library.StandInSlept() - before) / (300 * 200) > 0.1
        assert (ticker.sample.tick, ticker.signals.late_warnings) == (299, 0)


def test_a_loop_that_was_told_to_spin_does_not_sleep(bench):
    bench.start(call_us="20")
    with driver() as card:
        ticker = Ticker(card, polling=2 * T)
        before = bench.library.StandInSlept()
        ticker.ticks(50)
        assert bench.library.StandInSlept() == before


@pytest.mark.parametrize(
    ("mixed", "refused"), [("allowed", ""), ("refused", "a polled read beside an interrupt")]
)
def test_waiting_by_interrupt_sleeps_through_all_but_the_calls(bench, mixed, refused):
    bench.start(call_us="20", mixed_waits=mixed)
    with driver("driver.wait=interrupt") as card:
        ticker = Ticker(card)
        before = bench.library.StandInSlept()
        assert ticker.ticks(300)[0, -1] == 299
        assert (bench.library.StandInSlept() - before) / 300 == pytest.approx(160, abs=2)
        assert ticker.port.facts["card_refused"] == refused


@pytest.mark.parametrize("start_us", [0, 230, 310, 330, 370, 1150])
@pytest.mark.parametrize("call_us", [0, 30])
def test_no_tick_is_called_late_or_missed_however_long_ago_the_clock_started(
    bench, start_us, call_us
):
    bench.start(start_us=str(start_us), call_us=str(call_us))
    with driver() as card:
        ticks, _, lateness = Ticker(card).ticks(200)
    assert lateness.max() < 1e-6 and ticks[-1] == 199
    pins = bench.finish()
    written = np.unique(pins["time_ns"][pins["written"] == 1])[-199:]
    assert set(np.diff(written)) == {200_000}


@pytest.mark.parametrize("after_miss", ["newest", "stale"])
@pytest.mark.parametrize("stalls_in", ["write", "wait"])
@pytest.mark.parametrize("stall", ["0.3 ms", "0.39 ms", "0.5 ms", "8 ms"])
def test_the_reading_after_a_stall_belongs_to_its_tick(bench, after_miss, stalls_in, stall):
    faults = [{"type": "loop_stall", "at": -2.88, "duration": stall}]
    bench.start(QUIET | {"faults": faults}, after_miss=after_miss, stalls_in=stalls_in)
    with driver() as card:
        ticks, position, _ = Ticker(card).ticks(800, HOLD + 2)[:, 500:]
    assert np.diff(ticks).max() > 1
    # The carriage rises by 16 µm a tick, and the input's step is 0.8 µm.
    assert np.ptp(position - 2 * K * T * ticks) < 2e-6


@pytest.mark.parametrize(
    ("refusal", "named"),
    [
        ("SetRealTimeConvLateErrorsToWarnings ao=-200452", "late warnings on the output"),
        (
            "SetRealTimeConvLateErrorsToWarnings=-200197",
            "late warnings on the input, late warnings on the output",
        ),
        (
            "SetRealTimeWaitForNextSampClkWaitMode=-200452",
            "the wait's mode, a polled read beside an interrupt",
        ),
        ("SetReadAttribute=-200923", "the read's mode"),
    ],
)
def test_a_refused_real_time_setting_is_logged_and_lateness_is_still_no_error(
    bench, refusal, named
):
    bench.start(fail=refusal)
    with driver() as card:
        ticker = Ticker(card)
        port = ticker.port
        signals = ticker.signals
        sample = ticker.sample
        ticker.ticks(150, 1.0)
        assert port.wait(port.state, signals, sample) == port.read(port.state, signals, sample) == 0
        bench.library.StandInPass(250)  # so the write is late, and then the wait
        assert port.write(port.state, signals, sample) == 0
        assert ticker.ticks(10, 1.0)[0, -1] > 160
        assert (port.facts["card_refused"], signals.late_warnings) == (named, 2)
        card.go_safe()
    assert bench.finish()["volts"][-1] == 0


@pytest.mark.parametrize(("lost_clocks", "status"), [("survives", 0), ("ends", -209803)])
def test_after_three_lost_clocks_the_loop_goes_on_if_the_task_does_and_ends_safe_if_not(
    bench, lost_clocks, status
):
    bench.start(lost_clocks=lost_clocks)
    with driver() as card:
        ticker = Ticker(card)
        ticker.ticks(150, 3.0)
        bench.library.StandInPass(1100)
        assert ticker.tick(3.0) == status
        card.go_safe()
    assert bench.finish()["volts"][-1] == 0


@pytest.mark.linux
def test_threads_of_nis_library_inherit_neither_the_loops_policy_nor_its_core(bench):
    bench.start(threads="1")
    cores = os.sched_getaffinity(0)

    def loop(card):
        card.open()
        scheduling.pin_thread(max(cores))
        if not scheduling.raise_priority(1):
            os.sched_setscheduler(
                0, os.SCHED_BATCH, os.sched_param(0)
            )  # inherited likewise, and needs no privilege
        policy = os.sched_getscheduler(0)
        earlier = len(bench.calls)
        card.start(0.0)
        assert (os.sched_getscheduler(0), os.sched_getaffinity(0)) == (policy, {max(cores)})
        return [call for call in bench.calls[earlier:] if call.startswith("Thread")]

    with driver("driver.watchdog.line=port0/line0") as card, ThreadPoolExecutor(1) as thread:
        threads = thread.submit(loop, card).result()
    others = " ".join(map(str, sorted(cores - {max(cores)} or cores)))
    assert (
        threads == [f"Thread policy {os.SCHED_OTHER} cores {others}"] * 3
    )  # output, input and watchdog


def test_the_watchdog_stays_fed_when_its_reset_takes_time(bench):
    bench.start(call_us="40", watchdog="start_first")
    with driver("driver.watchdog={line: port0/line0, timeout: 2 ms}") as card:
        assert drive(card, np.ones(300))[0, -1] == 299
    pins = bench.finish()
    assert pins["enabled"][(pins["volts"] != 0) & (pins["written"] == 1)][:-1].all()
