"""Asks drivers for their findings in a child process, since a vendor's library may crash or hang whoever calls it."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rtctl.contract import Finding
from rtctl.errors import RtctlError
from rtctl.model.driver_choice import installed_drivers
from rtctl.model.rig import Rig

_PATIENCE = 90.0  # s
_START = "from rtctl.runner.paced.inquiry import main; main()"


class Question(NamedTuple):
    driver: str
    method: str  # survey or examine
    level: str  # of a failure


class Answer(NamedTuple):
    findings: list[Finding]
    survived: bool


def ask(rig: Rig, rate: float, questions: list[Question]) -> list[Answer]:
    """One child answers them all, unless it dies: then another goes on after the question that killed it."""
    answers: list[Answer] = []
    while len(answers) < len(questions):
        lines, ending = _run_child(rig, rate, questions[len(answers) :])
        findings: list[Finding] = []
        for line in lines:
            if fields := json.loads(line):
                findings.append(Finding(*fields))
            else:
                answers.append(Answer(findings, survived=True))
                findings = []
        if len(answers) < len(questions):
            driver, _, level = questions[len(answers)]
            mend = "install it and its vendor's software again; after an update of the kernel, `sudo dkms autoinstall`"
            answers.append(
                Answer(
                    [*findings, Finding(driver, level, f"the driver {ending}", mend)],
                    survived=False,
                )
            )
    return answers


def _run_child(rig: Rig, rate: float, questions: list[Question]) -> tuple[list[str], str]:
    """Its lines, and how it ended, should they be too few."""
    # Files, not pipes: a process that the driver has started may keep them open.
    with (
        tempfile.TemporaryFile("w+") as lines,
        tempfile.TemporaryFile("w+", errors="replace") as said,
    ):
        words = [sys.executable, "-P", "-c", _START, str(lines.fileno())]
        job = pickle.dumps((rig, rate, questions))
        try:
            child = subprocess.run(
                words,
                input=job,
                stdout=said,
                stderr=said,
                pass_fds=[lines.fileno()],
                timeout=_PATIENCE,
            )
            ending = f"crashed (status {child.returncode})"
        except subprocess.TimeoutExpired:
            ending = f"did not answer in {_PATIENCE:g} s"
        lines.seek(0)
        said.seek(0)
        last_words = " ".join(said.read().split())[-300:]
        return lines.readlines(), f"{ending}: {last_words}" if last_words else ending


def caught(topic: str, level: str, findings: Callable[[], Iterable[Finding]]) -> Iterator[Finding]:
    try:
        yield from findings()
    except (RtctlError, ImportError) as error:
        yield Finding(topic, level, str(error))


def _answer(rig: Rig, rate: float, question: Question) -> Iterator[Finding]:
    if question.method == "examine":
        return caught(question.driver, question.level, rig.driver(rate).examine)
    return caught(
        question.driver,
        question.level,
        lambda: installed_drivers()[question.driver].load().survey(),
    )


def main() -> None:
    """Writes a line for each finding, and an empty list after each question."""
    import resource  # not on every system that imports this module

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    rig, rate, questions = pickle.load(sys.stdin.buffer)
    with os.fdopen(int(sys.argv[1]), "w", buffering=1) as lines:
        for question in questions:
            for finding in _answer(rig, rate, question):
                print(json.dumps(finding), file=lines)
            print("[]", file=lines)
