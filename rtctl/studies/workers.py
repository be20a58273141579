"""Shares a study's cases out, among this PC's cores or a cluster's."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from rtctl.config.document import Change
from rtctl.config.study import Study
from rtctl.errors import InputError, printable
from rtctl.model.variation import Variation
from rtctl.runner.worker_pool import Team
from rtctl.simd.batch_simulation import WORTH_COMPILING
from rtctl.simd.code import WIDTHS
from rtctl.studies.cases import Case
from rtctl.studies.criteria import Criteria
from rtctl.studies.evaluation import Evaluation
from rtctl.studies.outcome import Outcome

_FEWEST_CLUSTER_WORKERS = 4  # for which jobs are cut, since more may yet join

T = TypeVar("T")


@dataclass
class Workers:
    evaluation: Evaluation
    team: Team
    most_cases_per_job: int

    def as_completed(
        self, cases: Iterable[tuple[int, Case]], count: int
    ) -> Iterator[tuple[int, Outcome]]:
        """Yields the number and the outcome of each of that many cases. Every worker gets as many jobs, of one size."""
        jobs_per_worker = max(1, math.ceil(count / (self.team.size * self.most_cases_per_job)))
        cases_per_job = math.ceil(count / (self.team.size * jobs_per_worker))
        for numbers, outcomes in self.team.each(
            self.evaluation.outcomes, _jobs(cases, cases_per_job)
        ):
            yield from zip(numbers, outcomes, strict=True)

    def outcomes(self, cases: Sequence[Case]) -> list[Outcome]:
        """Returns them in the order of the cases."""
        by_number = dict(self.as_completed(enumerate(cases), len(cases)))
        return [by_number[number] for number in range(len(cases))]


def _jobs(cases: Iterable[tuple[int, Case]], size: int) -> Iterator[tuple[list[int], list[Case]]]:
    remaining = iter(cases)
    while job := dict(islice(remaining, size)):
        yield list(job), list(job.values())


class Workload(NamedTuple):
    """The work that a study has for its workers."""

    ticks: int  # in all, roughly
    at_once: int  # cases that wait for no other
    choices: Sequence[Sequence[Change]]  # a case takes one from each list
    variations: Sequence[Variation]  # and one of these

    @property
    def examples(self) -> list[Case]:
        """Cases that differ in all the ways in which any do."""
        cases = []
        for number in range(WIDTHS[0]):
            share = number / (WIDTHS[0] - 1)
            changes = tuple(_item_at(share, choice) for choice in self.choices)
            cases.append(Case(changes, _item_at(share, self.variations)))
        return cases


def _item_at(share: float, items: Sequence[T]) -> T:
    """0 gives the first, and 1 the last."""
    return items[round(share * (len(items) - 1))]


@contextmanager
def workers(
    study: Study, criteria: Criteria, team: Team, scheduler: str | None, load: Workload
) -> Iterator[Workers]:
    """A `scheduler`'s cluster takes the place of the `team`."""
    compiles = load.ticks >= WORTH_COMPILING
    evaluation = Evaluation(
        study.base, study.span, criteria.signal_metrics, criteria.sensitivity_axes, compiles
    )
    with ExitStack() as stack:
        if scheduler is None:
            lanes = next(
                (width for width in WIDTHS if width * team.size >= load.at_once), WIDTHS[-1]
            )
            side_by_side = evaluation.prepare(load.examples, lanes)
        else:
            client = stack.enter_context(_client(scheduler))
            size = max(_FEWEST_CLUSTER_WORKERS, sum(client.nthreads().values()))
            team = Team(client.get_executor(pure=False), size, takes_part=False)
            side_by_side = compiles
        yield Workers(evaluation, team, WIDTHS[-1] if side_by_side else 1)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler: needs the cluster extra: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            printable(f"--scheduler: {address} does not answer ({error}): check the address")
        ) from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise InputError(
            printable(f"--scheduler: {address} has no workers: start some with `dask worker`")
        ) from None
    return client
