"""The ring buffer of rows, and waiting for the grid's slots."""

import ctypes
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtctl.contract import Nothing, Sample
from rtctl.contract.sample import Request
from rtctl.realtime import pacing
from rtctl.realtime.ring import rows_between
from rtctl.realtime.scheduling import SchedulingConditions
from rtctl.runner.engine.unpaced import open_simulation
from tests.support import BRIEF, experiment

EXPERIMENT = experiment("sine_chosm", *BRIEF)


def whole_run():
    with open_simulation(EXPERIMENT, capacity=None) as run:
        return run.machine.advance(10**6)


@settings(max_examples=30)
@given(st.integers(1, 500), st.lists(st.integers(1, 500), min_size=1))
def test_the_ring_neither_loses_nor_repeats_a_row(capacity, strides):
    with open_simulation(EXPERIMENT, capacity=capacity) as run:
        machine = run.machine
        taken = []
        for stride in strides:
            first = machine.exchange.written
            machine.run(first + min(stride, capacity))
            taken.append(rows_between(machine.rows, first, machine.exchange.written).tobytes())
    assert b"".join(taken) == whole_run()[: machine.exchange.written].tobytes()


def test_a_reader_beside_the_loop_never_sees_a_torn_row():
    expected = whole_run()
    for _ in range(5):
        with open_simulation(EXPERIMENT, capacity=None) as run:
            machine = run.machine
            taken = []
            read = 0
            machine.rows.view("u1")[:] = 0xFF
            machine.hook("wait", pacing.wait_paced, pacing.Pacer(period_ns=1500, spin_ns=10**6))
            loop = threading.Thread(target=machine.run, args=(10**6,))
            loop.start()
            while loop.is_alive() or read < machine.exchange.written:
                written = machine.exchange.written
                newest = machine.rows[max(read, written - 1) : written]
                taken.append(newest.copy())  # as early as can be
                read = written
        seen = np.concatenate(taken)
        for name in set(expected.dtype.names) - {"lateness"}:
            np.testing.assert_array_equal(seen[name], expected[name][seen["tick"]])


def test_the_loop_parks_before_an_unread_ring_overflows():
    with open_simulation(EXPERIMENT, capacity=5500) as run:
        machine = run.machine
        machine.write_into(machine.rows, reserve=machine.program.schedule().park_ticks + 2)
        machine.run(10**6)
    assert 5490 < machine.exchange.written <= 5500
    assert (run.last_row["request"], run.last_row["last"]) == (Request.RING_FULL, 1)


def after_a_stall(skips):
    """Tick 10 has run, and it is now at least 20.7 periods of 1 ms after tick 0."""
    pacer = pacing.Pacer(period_ns=1e6, skips=skips, origin_ns=time.perf_counter_ns() - 20_700_000)
    sample = Sample(tick=10)
    pacing.wait_paced(pacer, Nothing(), sample)
    return sample, (time.perf_counter_ns() - pacer.origin_ns) / 1e6


def test_a_free_running_rig_skips_to_a_later_slot_of_the_same_grid():
    sample, now = after_a_stall(skips=True)
    assert 21 <= sample.tick <= now
    assert 0 <= sample.lateness <= 1e-3


def test_a_stepped_rig_runs_every_tick_however_late():
    sample, _ = after_a_stall(skips=False)
    assert sample.tick == 11
    assert sample.lateness >= 9.7e-3


@pytest.mark.parametrize(("work_us", "asleep_us"), [(1, 79), (100, 24), (160, 24)])
@pytest.mark.linux
def test_at_real_time_priority_the_loop_sleeps_in_every_period_however_long_its_work(
    work_us, asleep_us
):
    """On a clock of the test's own, which every reading advances by 10 ns."""
    now = [10**9]
    slept = []

    def read(timespec):
        now[0] += 10
        timespec[0], timespec[1] = divmod(now[0], 10**9)
        return 0

    def sleep(timespec):
        slept.append(timespec[0] * 10**9 + timespec[1] - now[0])
        now[0] += slept[-1]
        return 0

    callbacks = [
        ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_int64))(f) for f in (read, sleep)
    ]
    pacer = pacing.Pacer()
    sample = Sample()
    pacer.clock.read, pacer.clock.sleep = (
        ctypes.cast(callback, ctypes.c_void_p).value for callback in callbacks
    )
    SchedulingConditions(wait="hybrid", priority=80).configure(pacer, 5000, skips=True)
    for _ in range(4):
        pacing.wait_paced(pacer, Nothing(), sample)
        now[0] += 1000 * work_us
    assert sample.tick == 3
    assert slept == pytest.approx([1000 * asleep_us] * 3, abs=100)
    assert sample.lateness < 1e-7
