"""The loop's process. One thread runs the compiled loop; the main one only listens for the supervisor's death.

It has a session of its own, so Ctrl-C, Ctrl-Z and a closed terminal reach the supervisor alone.
"""

import math
import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import AbstractContextManager, closing, nullcontext
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any

from rtctl.contract import Driver, Port
from rtctl.contract.sample import Request
from rtctl.errors import RtctlError
from rtctl.realtime import pacing, tick
from rtctl.realtime.scheduling import Conditions, real_time
from rtctl.runner.engine.machine import Machine
from rtctl.runner.paced.held_pins import RigOutputs
from rtctl.runner.paced.messages import Go, Job, Ready, Report, receive, send
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system

_FOR_EVER = 2**62
_STRIDE = 0.02  # s on a virtual clock, between two looks at the log's writer


class LoopProcess:
    def __init__(self, connection: Connection, job: Job, shared: SharedRun) -> None:
        self.connection = connection
        self.rig = job.rig
        self.rate = job.program.rate
        self.shared = shared
        self.driver: Driver[Any] = job.rig.driver(self.rate)
        self.machine = Machine(job.program, self.driver.signals_type)
        shared.exchange.loop_process = os.getpid()
        self.core = system.claim_core(job.rig.realtime.core)
        self.report = Report()
        self.prepared = threading.Event()
        self.decided = threading.Event()
        self.go = False

    def supervise(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: self._park(Request.SIGNAL))
        finished, on_finish = os.pipe()
        threading.Thread(target=self._work, args=(on_finish,)).start()
        self.prepared.wait()
        with system.away_from(self.core.number if self.core else -1):
            while finished not in wait([finished, self.connection]):
                message = receive(self.connection)
                self.go = self.go or isinstance(message, Go)
                self.decided.set()
                if message is None:
                    self._park(Request.ORPHANED)
                    wait([finished])
        if not self.go:  # nothing to recover, and a killed supervisor cannot tidy up
            self.shared.path.unlink(missing_ok=True)
        elif self.shared.exchange.own_request == Request.ORPHANED and self.shared.exchange.safe:
            heat = {axis: self.machine.memory.guard(axis).coil_heat for axis in self.rig.axes}
            RigOutputs(self.rig, self.driver).note_safe(heat)
        send(self.connection, self.report)

    def _park(self, request: Request) -> None:
        self.shared.exchange.own_request = request

    def _work(self, on_finish: int) -> None:
        try:
            with self.shared.lifeline.held(), closing(self.driver):
                self._run(self.driver.open())
        except RtctlError as error:
            self.report.error = str(error)
        except BaseException:
            self.report.error = f"the loop's process failed:\n{traceback.format_exc()}"
        finally:
            self.prepared.set()
            os.close(on_finish)

    def _run(self, port: Port) -> None:
        self.shared.plug_into(self.machine)
        self.machine.adopt_mailbox()
        self.machine.connect(port, timed=True)
        pacer = pacing.Pacer()
        if port.wait is None:
            self.machine.hook("wait", pacing.paced, pacer)
        self.shared.rows.view("u1")[::4096] = (
            0  # maps every page now, in case memory cannot be locked
        )
        with self._scheduling(port) as conditions:
            conditions.set_up(pacer, self.rate, skips=not self.driver.stepped)
            self.shared.exchange.core, self.shared.exchange.simulated = (
                conditions.core,
                port.simulated,
            )
            send(self.connection, Ready(conditions, port.simulated, port.facts))
            self.prepared.set()
            self.decided.wait()
            if not self.go:
                return
            try:
                self.driver.start(1e-9 * pacer.spin_ns)
                if port.virtual_clock:
                    self._run_virtually()
                else:
                    self.machine.run(_FOR_EVER)
            finally:
                self.driver.go_safe()
                self.report.safe = self.shared.exchange.safe = True
            self.shared.exchange.in_order = not self.machine.sample.trip

    def _run_virtually(self) -> None:
        """No faster than real time while the log's writer is behind, so that it gets the slack that it has on a rig."""
        exchange, ticks = self.shared.exchange, math.ceil(_STRIDE * self.rate)
        while not self.machine.ended:
            self.machine.run(exchange.written + ticks)
            if (
                exchange.written - exchange.consumed
                > (len(self.shared.rows) - self.shared.facts["reserve"]) / 2
            ):
                time.sleep(_STRIDE)

    def _scheduling(self, port: Port) -> AbstractContextManager[Conditions]:
        if port.virtual_clock:
            self.core = None
            return nullcontext(Conditions(wait="virtual"))
        options = self.rig.realtime
        return real_time(self.rate, options.wait, options.priority, self.core)


def _warm_up() -> None:
    """What is slow only the first time, while the command is still reading its files."""
    import_module("rtctl.model.kernel_pickling")
    import_module("scipy.linalg")  # for filters and simulated plants


def main() -> None:
    tick.run.load()
    parent = socket.socket(fileno=int(sys.argv[1]))
    if not wait([parent], 0):
        _warm_up()
    descriptors = socket.recv_fds(parent, 1, 8)[
        1
    ]  # the ring's, and the claims that are held as long as this lives
    connection = Connection(parent.detach())
    try:
        job = receive(connection)
        if isinstance(job, Job):
            LoopProcess(
                connection, job, SharedRun(job.ring, descriptors[0], writable=True)
            ).supervise()
    except RtctlError as error:
        send(connection, Report(error=str(error)))
    os._exit(0)  # nothing is left to tidy, and the supervisor is waiting
