"""Waiting for the next slot of a fixed grid. Deadlines are absolute, so lateness never adds up to drift."""

from rtctl.contract import Nothing, Record, Sample, compiled, helper
from rtctl.jit.pointers import load_acquire
from rtctl.realtime.clock import Clock, now_ns, sleep_until


class Pacer(Record):
    period_ns: float
    spin_ns: int  # the last part of each wait is spent polling the clock, not asleep
    rest_ns: int  # the sleep that the polling gives way to, when a tick's work has taken long
    skips: int  # leave missed slots out; a stepped simulation instead runs every tick, however late
    origin_ns: int
    clock: Clock


@helper
def deadline_ns(pacer: Pacer, slot: int) -> int:
    return pacer.origin_ns + int(slot * pacer.period_ns)


@helper
def wait_for_slot(pacer: Pacer, slot: int) -> int:
    """Gives the lateness in nanoseconds."""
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
def advance(pacer: Pacer, sample: Sample) -> None:
    if sample.tick < 0:
        pacer.origin_ns = now_ns(pacer.clock)
        sample.tick = 0
        return
    slot = sample.tick + 1
    late = wait_for_slot(pacer, slot)
    if pacer.skips and late > 0.5 * pacer.period_ns:
        # Running now would put this tick hard against the next one.
        slot += int(late / pacer.period_ns) + 1
        late = wait_for_slot(pacer, slot)
        # Late again: run anyway, in the slot that is current, or the coil might never be served.
        passed = int(late / pacer.period_ns)
        slot += passed
        late -= int(passed * pacer.period_ns)
    sample.tick = slot
    sample.lateness = late * 1e-9


@compiled
def paced(pacer: Pacer, unused: Nothing, sample: Sample) -> int:
    advance(pacer, sample)
    return 0


@compiled
def unpaced(pacer: Nothing, unused: Nothing, sample: Sample) -> int:
    sample.tick += 1
    return 0


class Flag(Record):
    raised: int


@compiled
def keep_awake(done: Flag) -> None:
    """Run at idle priority on the loop's core: a core that sleeps is slow to wake."""
    while not load_acquire(done, "raised"):
        pass


class Probe(Record):
    slots: int
    ticks: int
    worst: float  # s from a deadline to the next tick that ran
    sample: Sample


@compiled
def measure(pacer: Pacer, probe: Probe) -> None:
    """The pacing alone."""
    sample = probe.sample
    sample.tick = -1
    while sample.tick < probe.slots:
        due = sample.tick + 1
        advance(pacer, sample)
        probe.worst = max(
            probe.worst, sample.lateness + (sample.tick - due) * pacer.period_ns * 1e-9
        )
        probe.ticks += 1
