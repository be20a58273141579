"""Runs with no deadline to protect: in this process, as fast as they go."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.config.experiment import Experiment, on_model
from rtctl.contract import Driver
from rtctl.contract.sample import Trip
from rtctl.errors import InputError, RigError
from rtctl.log.model import BLOCK, EventFinder, Header, SignalsInMemory
from rtctl.log.writer import LogWriter
from rtctl.runner.ending import Ending, conclude, ending_of
from rtctl.runner.interrupts import Interrupts
from rtctl.runner.machine import Machine
from rtctl.runner.program import Program, header_for, iso_time, program_for, revision_of
from rtctl.runner.progress import Watcher, report
from rtctl.runner.result import Result

_STRIDE = 1 << 20  # ticks between two chances for Ctrl-C


class Simulation:
    """An open stepped rig, wired to the tick."""

    def __init__(self, experiment: Experiment, driver: Driver[Any], *, capacity: int | None, timed: bool) -> None:
        self.experiment = experiment
        self.driver = driver
        self.port = driver.open()
        self.machine = Machine(program_for(experiment), driver.signals_type)
        self.machine.write_into(np.empty(capacity or self.machine.program.ticks, self.machine.row))
        self.machine.connect(self.port, timed=timed)

    def header(self) -> Header:
        machine = self.machine
        header = header_for(self.experiment, machine.program, machine.columns, simulated=True, facts=self.port.facts)
        header.attributes["started"] = iso_time(time.time_ns())
        return header

    def finish(self, changes: Sequence[tuple[int, Program]] = ()) -> None:
        """Runs to the end, taking over each program at its tick."""
        for number, (tick, program) in enumerate(changes, start=1):
            deque(self.machine.blocks(_STRIDE, until=tick), maxlen=0)
            self.machine.revise(number, program.records)
        deque(self.machine.blocks(_STRIDE), maxlen=0)

    @property
    def last_row(self) -> Any:
        return self.machine.rows[self.machine.wiring.ring.slot - 1]

    def ending(self, header: Header, signum: int | None = None) -> Ending:
        ending = ending_of(self.last_row, header, self.driver.explain, signum)
        assert ending is not None
        return ending


@contextmanager
def simulation(experiment: Experiment, *, capacity: int | None, timed: bool = False) -> Iterator[Simulation]:
    """With no `capacity`, the ring holds the whole run."""
    driver = stepped_driver(experiment)
    try:
        yield Simulation(experiment, driver, capacity=capacity, timed=timed)
    finally:
        driver.close()


def stepped_driver(experiment: Experiment) -> Driver[Any]:
    driver = experiment.rig.driver(experiment.rate)
    if not driver.stepped:
        raise InputError(
            f"{experiment.rig.name}: runs on its own clock, so it cannot run unpaced: "
            "drop --fast, or name a simulated rig such as configs/rigs/sim.yaml"
        )
    return driver


def simulate(experiment: Experiment) -> Result:
    """Runs an experiment on its simulated rig, unpaced and in memory."""
    with simulation(experiment, capacity=None) as run:
        header = run.header()
        run.finish()
        return in_memory(run, header)


def in_memory(run: Simulation, header: Header) -> Result:
    rows = run.machine.rows[: run.machine.channel.written]
    EventFinder(header).scan(rows)
    conclude(header, run.last_row, run.ending(header))
    return Result(header, SignalsInMemory(rows))


def run_unpaced(experiment: Experiment, path: Path, interrupts: Interrupts, watcher: Watcher | None) -> Header:
    """Waits for the writer instead of losing rows."""
    with simulation(experiment, capacity=BLOCK, timed=True) as run:
        interrupts.direct_to(run.machine.channel)
        header = run.header()
        log = LogWriter(path, header, chunk=min(BLOCK, run.machine.program.ticks))
        try:
            for rows in run.machine.blocks(BLOCK):
                log.append(rows)
                report(watcher, rows[-1], run.machine.program.ticks, 0, True, interrupts)
            conclude(header, run.last_row, run.ending(header, interrupts.signum))
            log.close()
        except OSError as error:
            conclude(header, None, Ending("fault", f"the log could not be written: {error.strerror}"))
            with suppress(OSError):
                log.close()
        return header


def rehearse(experiment: Experiment, changes: Sequence[tuple[int, Program]] = ()) -> None:
    """Raises `RigError` if the experiment, with these changes at their ticks, would trip on the rig's model."""
    with simulation(on_model(experiment), capacity=1024) as run:
        header = run.header()
        header.revisions += [revision_of(experiment, program) for _, program in changes]
        run.finish(changes)
        ending = run.ending(header)
    if run.last_row["trip"] == Trip.FOLLOWING_ERROR:  # on the model, no wire or amplifier can be at fault
        ending = Ending("tripped", f"{ending.reason.rpartition(': ')[0]}: check the rig's plant (a bare number is SI)")
    if ending.status != "completed":
        raise RigError(f"{experiment.name}: would trip in its rehearsal on the rig's model: {ending.reason}")
