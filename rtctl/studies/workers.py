"""Runs many simulations, on this PC's cores or on a cluster. A result depends on its case alone."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from rtctl._version import __version__
from rtctl.analysis.metrics import Tallies
from rtctl.analysis.signal_metrics import SignalMetric, SignalTally
from rtctl.config.document import Change
from rtctl.config.loading import Portable
from rtctl.config.study import Study
from rtctl.contract.record import memory_of
from rtctl.errors import InputError, RtctlError, printable
from rtctl.log.layout import qualified
from rtctl.runner.engine.ending import Ending
from rtctl.runner.engine.unpaced import simulation
from rtctl.studies.criteria import Criteria
from rtctl.studies.whole_loop import PEAK, simulated_peak

Outcome = dict[str, Any]  # status, stop_reason, progress, and, if it completed, the metrics


def evaluate(
    base: Portable,
    changes: list[Change],
    span: tuple[float, float],
    of_signals: Sequence[SignalMetric] = (),
    version: str = __version__,
    of_loops: Sequence[str] = (),
) -> Outcome:
    """Keeps no rows. `of_loops` are the axes whose sensitivity peak is wanted."""
    if version != __version__:
        raise InputError(f"a worker has rtctl {__version__}: install {version} there")
    try:
        experiment = base.load(changes)
        peaks = {qualified(axis, PEAK): simulated_peak(experiment, axis) for axis in of_loops}
        if math.inf in peaks.values():  # friction may hide that from a simulation, until something frees the axis
            return {"status": "unstable", "stop_reason": "the loop is unstable", "progress": 0.0}
        with simulation(experiment, capacity=4096) as run:
            records = {role: memory_of(record) for role, record in run.machine.program.records.items()}
            tallies = Tallies(experiment.layout, records, experiment.rate, span), SignalTally(of_signals, span)
            for lacking in sorted({each.signal for each in of_signals} - set(run.machine.row.names or ())):
                raise InputError(f"this run does not log {lacking}: judge by a signal that every run has")
            for rows in run.machine.batches():
                for tally in tallies:
                    tally.add(rows)
            status, reason, _ = run.ending(run.header()) if run.last_row["trip"] else Ending("completed", "")
            progress = run.machine.exchange.written / run.machine.program.ticks
    except InputError as error:  # each value is valid, but this combination is not
        return {"status": "refused", "stop_reason": str(error), "progress": 0.0}
    metrics = tallies[0].metrics() | tallies[1].metrics() | peaks if status == "completed" else {}
    return {"status": status, "stop_reason": reason, "progress": progress} | metrics


@dataclass
class Workers:
    base: Portable
    span: tuple[float, float]
    of_signals: Sequence[SignalMetric]
    executor: Executor | None
    in_flight: int
    of_loops: Sequence[str] = ()

    def each(self, cases: Iterable[tuple[int, list[Change]]]) -> Iterator[tuple[int, Outcome]]:
        """Each case's number and outcome, as they come."""
        wanted = self.span, self.of_signals, __version__, self.of_loops
        if self.executor is None:
            yield from ((number, evaluate(self.base, changes, *wanted)) for number, changes in cases)
            return
        cases = iter(cases)
        pending: dict[Future[Outcome], int] = {}
        while True:
            try:
                for number, changes in islice(cases, self.in_flight - len(pending)):
                    job = self.executor.submit(evaluate, self.base, changes, *wanted)
                    pending[job] = number
                done = [(pending.pop(f), f.result()) for f in wait(pending, return_when=FIRST_COMPLETED).done]
            except RtctlError:
                raise
            except Exception as error:
                raise RtctlError(
                    f"the workers failed ({printable(repr(error))[:300]}): mend that and run this again"
                ) from None
            if not done:
                return
            yield from done

    def all(self, cases: list[list[Change]]) -> list[Outcome]:
        return [outcome for _, outcome in sorted(self.each(enumerate(cases)), key=lambda pair: pair[0])]


@contextmanager
def workers(study: Study, criteria: Criteria, count: int | None, scheduler: str | None) -> Iterator[Workers]:
    base = study.base
    pooled = partial(Workers, base, study.span, criteria.of_signals, of_loops=criteria.of_loops)
    if scheduler is not None:
        with _client(scheduler) as client:
            yield pooled(client.get_executor(pure=False), max(16, 4 * sum(client.nthreads().values())))
        return
    with simulation(base.load(), capacity=1):
        pass  # compiles once, here, and not in every worker
    count = count or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    if count == 1:
        yield pooled(None, 1)
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pooled(pool, 4 * count)
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Ctrl-C is for the parent to handle, and a worker does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def follow() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler: needs the cluster extra: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(printable(f"--scheduler: {address} does not answer ({error}): check the address")) from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise InputError(printable(f"--scheduler: {address} has no workers: start some with `dask worker`")) from None
    return client
