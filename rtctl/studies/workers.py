"""Shares a study's cases out, among this PC's cores or a cluster's."""

import gc
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from rtctl.config.document import Change
from rtctl.config.study import Study
from rtctl.errors import InputError, RtctlError, printable
from rtctl.lanes.code import WIDTHS
from rtctl.realtime.system import usable_cores
from rtctl.runner.engine.together import WORTH_COMPILING
from rtctl.studies.criteria import Criteria
from rtctl.studies.evaluation import Evaluation, Outcome

Numbered = tuple[int, list[Change]]


@dataclass
class Workers:
    evaluation: Evaluation
    executor: Executor | None
    count: int
    at_once: int  # cases in one job

    def each(self, cases: Iterable[Numbered], at_once: int | None = None) -> Iterator[tuple[int, Outcome]]:
        """Each case's number and outcome, as they come."""
        cases = iter(cases)
        jobs = (tuple(zip(*job, strict=True)) for job in iter(lambda: [*islice(cases, at_once or self.at_once)], []))
        if self.executor is None:
            for numbers, changes in jobs:
                yield from zip(numbers, self.evaluation.outcomes(changes), strict=True)
            return
        pending: dict[Future[list[Outcome]], tuple[int, ...]] = {}
        while True:
            try:
                for numbers, changes in islice(jobs, 4 * self.count - len(pending)):
                    pending[self.executor.submit(self.evaluation.outcomes, changes)] = numbers
                done = [(pending.pop(f), f.result()) for f in wait(pending, return_when=FIRST_COMPLETED).done]
            except RtctlError:
                raise
            except Exception as error:
                raise RtctlError(
                    f"the workers failed ({printable(repr(error))[:300]}): mend that and run this again"
                ) from None
            if not done:
                return
            for numbers, outcomes in done:
                yield from zip(numbers, outcomes, strict=True)

    def all(self, cases: list[list[Change]]) -> list[Outcome]:
        """In jobs of one size, and as many for each worker."""
        most = WIDTHS[-1] if self.at_once > 1 else 1
        jobs = self.count * math.ceil(len(cases) / (self.count * most))
        found = dict(self.each(enumerate(cases), math.ceil(len(cases) / (jobs or 1))))
        return [found[number] for number in range(len(cases))]


class Load(NamedTuple):
    """The work that a study has for its workers."""

    ticks: int  # in all, roughly
    at_once: int  # cases that wait for no other
    choices: Sequence[Sequence[list[Change]]]  # a case takes one from each list

    @property
    def examples(self) -> list[list[Change]]:
        """Cases that differ in all the ways in which any do."""
        shares = (n / (WIDTHS[0] - 1) for n in range(WIDTHS[0]))
        return [[change for own in self.choices for change in own[round(s * (len(own) - 1))]] for s in shares]


@contextmanager
def workers(
    study: Study, criteria: Criteria, count: int | None, scheduler: str | None, load: Load
) -> Iterator[Workers]:
    compiles = load.ticks >= WORTH_COMPILING
    evaluation = Evaluation(study.base, study.span, criteria.of_signals, criteria.of_loops, compiles)
    with ExitStack() as stack:
        executor: Executor | None = None
        if scheduler is not None:
            client = stack.enter_context(_client(scheduler))
            count, executor = max(4, sum(client.nthreads().values())), client.get_executor(pure=False)
        elif (count := count or usable_cores()) > 1:
            executor = stack.enter_context(_processes(count))
        lanes = next((width for width in WIDTHS if width * count >= load.at_once), WIDTHS[-1])
        side_by_side = compiles if scheduler is not None else evaluation.prepare(load.examples, lanes)
        yield Workers(evaluation, executor, count, lanes if side_by_side else 1)


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    """They start at once, while this process compiles for all of them."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            with _deaf_to_ctrl_c():
                for _ in range(count):
                    pool.submit(int)
            yield pool
        except BaseException:  # their jobs may take minutes, and nobody waits for the results
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """So is a process that starts inside, for the second that its imports take. This one hears it afterwards."""
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _start_worker() -> None:
    """Ctrl-C is for the parent to handle, and a worker does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(200_000)  # as in the command itself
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
