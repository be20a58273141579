"""Shares a study's cases out, among this PC's cores or a cluster's."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from rtctl.config.document import Change
from rtctl.config.study import Study
from rtctl.errors import InputError, printable
from rtctl.lanes.code import WIDTHS
from rtctl.runner.engine.together import WORTH_COMPILING
from rtctl.runner.team import Team
from rtctl.studies.criteria import Criteria
from rtctl.studies.evaluation import Evaluation, Outcome

Numbered = tuple[int, list[Change]]


@dataclass
class Workers:
    evaluation: Evaluation
    team: Team
    most: int  # cases in one job

    def each(self, cases: Iterable[Numbered], count: int) -> Iterator[tuple[int, Outcome]]:
        """Each number and outcome of that many cases, as they come. Every worker gets as many jobs, of one size."""
        rounds, cases = math.ceil(count / (self.team.size * self.most)) or 1, iter(cases)
        size = math.ceil(count / (self.team.size * rounds))
        jobs = (tuple(zip(*job, strict=True)) for job in iter(lambda: [*islice(cases, size)], []))
        for numbers, outcomes in self.team.each(self.evaluation.outcomes, jobs):  # type: ignore[var-annotated]
            yield from zip(numbers, outcomes, strict=True)

    def all(self, cases: list[list[Change]]) -> list[Outcome]:
        found = dict(self.each(enumerate(cases), len(cases)))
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
def workers(study: Study, criteria: Criteria, team: Team, scheduler: str | None, load: Load) -> Iterator[Workers]:
    """A `scheduler`'s cluster takes the place of the `team`."""
    compiles = load.ticks >= WORTH_COMPILING
    evaluation = Evaluation(study.base, study.span, criteria.of_signals, criteria.of_loops, compiles)
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_client(scheduler))
            team = Team(client.get_executor(pure=False), max(4, sum(client.nthreads().values())), takes_part=False)
        lanes = next((width for width in WIDTHS if width * team.size >= load.at_once), WIDTHS[-1])
        side_by_side = compiles if scheduler is not None else evaluation.prepare(load.examples, lanes)
        yield Workers(evaluation, team, WIDTHS[-1] if side_by_side else 1)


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
