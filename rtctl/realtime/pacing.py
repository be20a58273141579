"""Paces the loop: waits for the next slot of a fixed grid of times.

Slot k is due at origin + k * period. The deadlines are absolute, so lateness never adds up to
drift. `wait_paced` and `wait_unpaced` are the two ways of waiting that the tick can be given.
"""

from typing import Annotated

from rtctl.contract import Nothing, Record, Sample, compiled, helper
from rtctl.jit.pointers import load_acquire
from rtctl.jit.record import Stored
from rtctl.numerics.arrays import Values
from rtctl.system.clock import Clock, now_ns, sleep_until


class Pacer(Record):
    """The grid, and how to wait for it. `SchedulingConditions.configure` fills it in."""

    period_ns: float
    spin_ns: int  # the last part of each wait is spent polling the clock, not asleep
    rest_ns: int  # the least time asleep in each wait, even if that shortens the polling
    skips: int  # if set, missed slots are left out; a stepped simulation runs them all, late
    origin_ns: int  # the time of slot 0
    clock: Clock


@helper
def deadline_ns(pacer: Pacer, slot: int) -> int:
    return pacer.origin_ns + int(slot * pacer.period_ns)


@helper
def wait_for_slot(pacer: Pacer, slot: int) -> int:
    """Sleeps and then polls until the slot is due. Returns the lateness in nanoseconds."""
    deadline = deadline_ns(pacer, slot)
    wake = deadline - pacer.spin_ns
    if pacer.rest_ns:
        wake = max(wake, min(now_ns(pacer.clock) + pacer.rest_ns, deadline))
    sleep_until(pacer.clock, wake)
    while True:
        late = now_ns(pacer.clock) - deadline
        if late >= 0:
            return late


@helper
def advance_to_next_slot(pacer: Pacer, sample: Sample) -> None:
    """Waits for the next slot, and sets `sample.tick` and `sample.lateness`, in seconds.

    A negative `sample.tick` starts the grid now.
    """
    if sample.tick < 0:
        pacer.origin_ns = now_ns(pacer.clock)
        sample.tick = 0
        return
    slot = sample.tick + 1
    late = wait_for_slot(pacer, slot)
    if pacer.skips and late > 0.5 * pacer.period_ns:
        # Running now would leave less than half a period before the next tick.
        slot += int(late / pacer.period_ns) + 1
        late = wait_for_slot(pacer, slot)
        # If it is late again, run in the current slot. Else the output might never be updated.
        slots_missed = int(late / pacer.period_ns)
        slot += slots_missed
        late -= int(slots_missed * pacer.period_ns)
    sample.tick = slot
    sample.lateness = late * 1e-9


@compiled
def wait_paced(pacer: Pacer, unused: Nothing, sample: Sample) -> int:
    """Waits for the next slot. Like a driver's wait, it returns the status 0."""
    advance_to_next_slot(pacer, sample)
    return 0


@compiled
def wait_unpaced(pacer: Nothing, unused: Nothing, sample: Sample) -> int:
    """Goes on to the next tick without waiting."""
    sample.tick += 1
    return 0


class Flag(Record):
    """Lets Python tell a compiled loop on another thread to end."""

    raised: int


@compiled
def keep_awake(done: Flag) -> None:
    """Spins until `done`, at idle priority on the loop's core: a sleeping core is slow to wake."""
    while not load_acquire(done, "raised"):
        pass


SLOWDOWNS = (2.0, 5.0, 10.0, 25.0, 50.0)  # the factors by which `rtctl doctor` may lower a rate


class LatencyTest(Record):
    """The length and the results of `measure_latency`."""

    slots: int  # how many to wait for
    ticks: int  # how many of them were not missed
    worst_delay: float  # s from a deadline to the next tick that ran
    # For each of `SLOWDOWNS`, the seconds of the stalls that could cost such a loop a slot.
    time_lost: Annotated[Values, Stored(length=len(SLOWDOWNS))]
    sample: Sample


@compiled
def measure_latency(pacer: Pacer, test: LatencyTest) -> None:
    """Paces a loop whose ticks do nothing, for `rtctl doctor`."""
    sample = test.sample
    sample.tick = -1
    while sample.tick < test.slots:
        due_slot = sample.tick + 1
        advance_to_next_slot(pacer, sample)
        skipped_time = (sample.tick - due_slot) * pacer.period_ns * 1e-9
        delay = sample.lateness + skipped_time
        test.worst_delay = max(test.worst_delay, delay)
        for index in range(len(SLOWDOWNS)):
            if delay > 0.5 * SLOWDOWNS[index] * pacer.period_ns * 1e-9:
                test.time_lost[index] += delay
        test.ticks += 1
