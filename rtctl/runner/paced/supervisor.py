"""A paced run, seen from the user's process.

Watching the loop, writing the log and drawing the screen each have a thread, so none can hold up another.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from rtctl.contract import Driver
from rtctl.contract.sample import Request
from rtctl.errors import RigError
from rtctl.kernels import schedule
from rtctl.log.model import Header, note_warnings, of_axis
from rtctl.model.experiment import Experiment
from rtctl.realtime import axis as axis_steps
from rtctl.runner.engine.ending import Ending, conclude, ending_of
from rtctl.runner.engine.header import header_for
from rtctl.runner.engine.interrupts import Interrupts
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.progress import Audience
from rtctl.runner.live.retuning import Retuner
from rtctl.runner.live.server import serving
from rtctl.runner.paced.held_pins import RigOutputs
from rtctl.runner.paced.messages import Job
from rtctl.runner.paced.recorder import Recorder
from rtctl.runner.paced.shared import SharedRun
from rtctl.runner.paced.watchdog import Watchdog
from rtctl.stopping import Ticket
from rtctl.system import linux as system

_LOOK = 0.1  # s between two looks at the run
_LOOKS_PER_NOTE = 5  # of the coil's heat


class Supervisor:
    def __init__(
        self,
        experiment: Experiment,
        machine: Machine,
        path: Path,
        interrupts: Interrupts,
        audience: Audience,
    ) -> None:
        self.experiment = experiment
        self.machine = machine
        self.path = path
        self.interrupts = interrupts
        self.audience = audience
        self.driver: Driver[Any] = experiment.rig.driver(experiment.rate)
        self.outputs = RigOutputs(experiment.rig, self.driver)
        self.began = self.keep_ring = False

    def run(self, ticket: Ticket, claims: list[int]) -> Header | None:
        """None if a signal or `rtctl stop` came before anything was energised."""
        experiment, program = self.experiment, self.machine.program
        with ExitStack() as stack:
            stack.enter_context(self.driver.prepared())
            shared = SharedRun.create(self.machine, experiment.name, self.path)
            stack.callback(self._release, shared)
            if ticket.hand_in():
                return None
            shared.plug_into(self.machine)
            self.machine.revise(
                0, program.records
            )  # the numbers that were rehearsed, and that are logged
            self.interrupts.direct_to(shared.exchange)
            loop = Watchdog(shared, claims, Job(program, experiment.rig, shared.path))
            stack.callback(loop.end)
            for function in (
                schedule.step.step,
                axis_steps.watch,
            ):  # the loop's process needs these two last
                if not (function.is_cached or self.interrupts.signum):
                    function.load()
            ready = loop.await_ready(
                lambda: bool(self.interrupts.signum or shared.exchange.outside_request)
            )
            if ready is None:
                return None
            conditions = ready.conditions
            header = header_for(
                experiment,
                program,
                self.machine.columns,
                simulated=ready.simulated,
                facts=ready.device_facts,
                conditions=conditions,
            )
            note_warnings(header, self.audience.warnings)
            stack.enter_context(system.away_from(conditions.core))
            recorder = Recorder(self.path, header, shared, self.interrupts)
            self.began = self.keep_ring = True
            with serving(shared, Retuner(experiment, self.machine, shared, recorder)):
                self._supervise(loop, shared, recorder, conditions.priority)
            return header

    def _release(self, shared: SharedRun) -> None:
        if not self.began:
            shared.exchange.safe = True
        shared.release(keep=self.keep_ring)

    def _supervise(
        self, loop: Watchdog, shared: SharedRun, recorder: Recorder, priority: int
    ) -> None:
        finished = recorder.finished
        unresponsive = self.experiment.rig.realtime.unresponsive + self.experiment.rig.longest_gap
        self.outputs.note_driven(
            shared.path
        )  # before the loop is let go, so that no kill can come first
        with ThreadPoolExecutor(2) as threads:
            recording = threads.submit(recorder.record)
            guarding = threads.submit(loop.guard, self.driver, unresponsive, priority)
            guarding.add_done_callback(lambda _: finished.set())
            try:
                for look in count():
                    if finished.wait(_LOOK):
                        break
                    if look % _LOOKS_PER_NOTE == 0 and not shared.exchange.safe:
                        self._note_heat(shared)
                    if (row := shared.last_row) is not None:
                        ticks = self.machine.program.usual_ticks
                        self.audience.report(
                            recorder.header, row, ticks, recorder.late, self.interrupts
                        )
            finally:
                self.interrupts.ask(Request.STOP)  # in case the audience has raised
                recording.result()
                fault = guarding.result()
                self._note_ending(shared)
                self._conclude(shared, recorder, fault)
        if fault and not shared.exchange.written and shared.exchange.safe:
            raise RigError(fault)

    def _note_heat(self, shared: SharedRun) -> None:
        if (row := shared.last_row) is None:
            return
        # A last row holds the safe output, which may not have reached the pin.
        before = shared.rows[max(0, shared.exchange.written - 2) % len(shared.rows)]
        for axis, coil in self.outputs.coils.items():
            now, then = of_axis(row, axis), of_axis(before, axis)
            coil.write_driven(now["coil_heat"], max(abs(now["output"]), abs(then["output"])))

    def _note_ending(self, shared: SharedRun) -> None:
        row = shared.last_row
        if not shared.exchange.safe:
            self._note_heat(shared)
        elif row is None:
            self.outputs.note_safe(self.outputs.heat())
        else:
            self.outputs.note_safe(
                {axis: of_axis(row, axis)["coil_heat"] for axis in self.outputs.coils}
            )

    def _conclude(self, shared: SharedRun, recorder: Recorder, fault: str | None) -> None:
        header, row = recorder.header, shared.last_row
        ending = (
            None
            if row is None
            else ending_of(row, header, self.driver.explain, self.interrupts.signum)
        )
        if fault or ending is None:
            earlier = f". Before that: {ending.reason}" if ending else ""
            ending = Ending("fault", f"{fault}{earlier}", left_unsafe=not shared.exchange.safe)
        recorder.note_ending(ending)

        def lacking() -> Ending:
            mend = f"mend that, then run `rtctl recover {self.path}`"
            return Ending(
                "fault",
                f"{ending.reason} (the log lacks its end: {recorder.failure}; {mend})",
                ending.left_unsafe,
            )

        conclude(header, row, lacking() if recorder.failure else ending)
        self.keep_ring = not recorder.close()
        if self.keep_ring:
            conclude(header, None, lacking())
