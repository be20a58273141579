"""Asks drivers for their findings in a child process, for `rtctl doctor`.

A vendor's library may crash or hang the process that calls it, and `doctor` must live to say so.
The child writes one line of JSON for each finding, and an empty list at the end of each answer.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from rtctl.contract import Finding
from rtctl.errors import RtctlError
from rtctl.model.driver_choice import installed_drivers
from rtctl.model.rig import Rig
from rtctl.system import processes
from rtctl.system.tuning import DRIVER_REINSTALL_HINT

_TIMEOUT = 90.0  # s for one child; empirical
_QUOTED_CHARACTERS = 300  # of the end of a failed child's output
_CHILD_CODE = f"from {__name__} import main; main()"
_END_OF_ANSWER = "[]\n"


class QueryKind(Enum):
    SURVEY = auto()  # `Driver.survey`: what is installed and plugged in
    EXAMINE = auto()  # `Driver.examine`: whether the rig's own device works


class Query(NamedTuple):
    driver_name: str
    kind: QueryKind
    failure_level: str  # of the finding, should the driver fail


class Answer(NamedTuple):
    findings: list[Finding]
    survived: bool  # the driver neither crashed nor hung


class _ChildResult(NamedTuple):
    lines: list[str]
    failure: str  # how the child ended, for use if its answers are too few


def query_drivers(rig: Rig, rate: float, queries: list[Query]) -> list[Answer]:
    """Returns an answer for each query. If a child dies, another goes on with the next query."""
    answers: list[Answer] = []
    while len(answers) < len(queries):
        child = _run_child(rig, rate, queries[len(answers) :])
        findings: list[Finding] = []
        for line in child.lines:
            if line == _END_OF_ANSWER:
                answers.append(Answer(findings, survived=True))
                findings = []
            else:
                findings.append(Finding(*json.loads(line)))
        if len(answers) < len(queries):
            fatal_query = queries[len(answers)]
            findings.append(_crash_finding(fatal_query, child.failure))
            answers.append(Answer(findings, survived=False))
    return answers


def _crash_finding(query: Query, failure: str) -> Finding:
    remedy = f"install it and its vendor's software again; {DRIVER_REINSTALL_HINT}"
    return Finding(query.driver_name, query.failure_level, f"the driver {failure}", remedy)


def _run_child(rig: Rig, rate: float, queries: list[Query]) -> _ChildResult:
    job = pickle.dumps((rig, rate, queries))
    # These are files and not pipes, because a process that the driver starts may keep them open.
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as results,
        tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as output,
    ):
        try:
            status = processes.run_with_result_file(_CHILD_CODE, job, results, output, _TIMEOUT)
            failure = f"crashed (status {status})"
        except subprocess.TimeoutExpired:
            failure = f"did not answer in {_TIMEOUT:g} s"
        output.seek(0)
        last_output = " ".join(output.read().split())[-_QUOTED_CHARACTERS:]
        if last_output:
            failure += f": {last_output}"
        results.seek(0)
        return _ChildResult(results.readlines(), failure)


def findings_or_error(
    topic: str, level: str, check: Callable[[], Iterable[Finding]]
) -> Iterator[Finding]:
    """Yields the findings of `check`. A refusal or a missing package becomes a last finding."""
    try:
        yield from check()
    except (RtctlError, ImportError) as error:
        yield Finding(topic, level, str(error))


def _answer(rig: Rig, rate: float, query: Query) -> Iterator[Finding]:
    if query.kind is QueryKind.EXAMINE:
        return findings_or_error(query.driver_name, query.failure_level, rig.driver(rate).examine)
    entry_point = installed_drivers()[query.driver_name]
    return findings_or_error(
        query.driver_name, query.failure_level, lambda: entry_point.load().survey()
    )


def main() -> None:
    """Runs in the child: reads the queries from standard input, and answers them in order."""
    processes.disable_crash_reports()
    rig, rate, queries = pickle.load(sys.stdin.buffer)
    with processes.open_result_file() as results:
        for query in queries:
            for finding in _answer(rig, rate, query):
                results.write(json.dumps(finding) + "\n")
            results.write(_END_OF_ANSWER)
