"""A paced run, seen from the user's process.

Watching the loop, writing the log and drawing the screen each have a thread, so none can hold up another.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rtctl.config.experiment import Experiment
from rtctl.config.loading import Portable
from rtctl.contract import Driver
from rtctl.contract.sample import Request
from rtctl.errors import RigError
from rtctl.log.model import Header
from rtctl.realtime import system
from rtctl.realtime.scheduling import Conditions
from rtctl.runner.ending import Ending, conclude, ending_of
from rtctl.runner.interrupts import Interrupts
from rtctl.runner.machine import Machine
from rtctl.runner.program import header_for, program_for
from rtctl.runner.progress import Watcher, report
from rtctl.runner.recorder import Recorder
from rtctl.runner.remote import serving
from rtctl.runner.retuning import Retuner
from rtctl.runner.shared import SharedRun, live_runs
from rtctl.runner.watchdog import UNSAFE, LoopProcess


class Supervisor:
    def __init__(self, experiment: Experiment, path: Path, interrupts: Interrupts, watcher: Watcher | None) -> None:
        self.experiment = experiment
        self.path = path
        self.interrupts = interrupts
        self.watcher = watcher
        self.driver: Driver[Any] = experiment.rig.driver(experiment.rate)
        self.machine = Machine(program_for(experiment), self.driver.signals_type)
        self.keep_ring = False

    def run(self) -> Header | None:
        """None if a signal came before anything was energised."""
        experiment, program = self.experiment, self.machine.program
        with ExitStack() as stack:
            claims = [stack.enter_context(claim_rig(self.driver.resource)).fileno()] if self.driver.resource else []
            stack.enter_context(self.driver.prepared())
            shared = SharedRun.create(self.machine, experiment.name, self.path)
            stack.callback(lambda: shared.release(keep=self.keep_ring))
            shared.plug_into(self.machine)
            self.interrupts.direct_to(shared.channel)
            loop = LoopProcess(shared, claims, experiment=Portable.of(experiment))
            stack.callback(loop.end)
            ready = loop.await_ready(lambda: self.interrupts.signum is not None)
            if ready is None:
                return None
            conditions = Conditions(**ready.pop("conditions"))
            header = header_for(experiment, program, self.machine.columns, conditions=conditions, **ready)
            stack.enter_context(system.away_from(conditions.core))
            recorder = Recorder(self.path, header, shared, self.interrupts)
            self.keep_ring = True
            with serving(shared, Retuner(experiment, self.machine, shared, recorder)):
                self._supervise(loop, shared, recorder)
            return header

    def _supervise(self, loop: LoopProcess, shared: SharedRun, recorder: Recorder) -> None:
        finished = recorder.finished
        unresponsive = self.experiment.rig.realtime.unresponsive + self.experiment.rig.limits.longest_gap
        with ThreadPoolExecutor(2) as threads:
            recording = threads.submit(recorder.record)
            guarding = threads.submit(loop.guard, self.driver, unresponsive)
            guarding.add_done_callback(lambda _: finished.set())
            try:
                while not finished.wait(0.1):
                    if (row := shared.last_row) is not None:
                        simulated = recorder.header.attributes["simulated"]
                        report(
                            self.watcher,
                            row,
                            self.machine.program.ticks,
                            recorder.late,
                            simulated,
                            self.interrupts,
                        )
            finally:
                self.interrupts.ask(Request.STOP)  # in case the watcher has raised
                recording.result()
                fault = guarding.result()
                self._conclude(shared.last_row, recorder, fault)
        if fault and not shared.channel.written and UNSAFE not in fault:
            raise RigError(fault)

    def _conclude(self, row: Any, recorder: Recorder, fault: str | None) -> None:
        header = recorder.header
        ending = None if row is None else ending_of(row, header, self.driver.explain, self.interrupts.signum)
        if fault or ending is None:
            earlier = f". Before that: {ending.reason}" if ending else ""
            ending = Ending("fault", f"{fault}{earlier}")
        recorder.note_ending(ending.status, ending.reason)

        def lacking() -> Ending:
            mend = f"mend that, then run `rtctl recover {self.path}`"
            return Ending("fault", f"{ending.reason} (the log lacks its end: {recorder.failure}; {mend})")

        conclude(header, row, lacking() if recorder.failure else ending)
        self.keep_ring = not recorder.close()
        if self.keep_ring:
            conclude(header, None, lacking())


def claim_rig(resource: str) -> Any:
    """Both processes hold the claim, so a loop that is parking on its own still has the rig."""
    if claim := system.claim_name(f"rig-{resource}"):
        return claim
    first = "another run"
    try:
        with system.connect_to_name(f"rig-{resource}", 1.0) as link:
            process, user = system.peer_of(link)
        first = f"process {process}" + ("" if user == os.getuid() else f" of user {user}")
        for run in live_runs():
            if run.facts["supervisor"] == process:
                first = f"{run.facts['name']} (process {process}, log {run.facts['log']})"
    except OSError:
        pass
    raise RigError(f"the rig {resource} is in use by {first}: wait for it, or end it with `rtctl stop`")
