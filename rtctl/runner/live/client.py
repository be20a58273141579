"""Commands to a live run from another process of the same user. It imports nothing heavy, to answer quickly."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from rtctl.errors import InputError, RigError
from rtctl.runner.live.link import PATIENCE, Link
from rtctl.stopping import STOP, RunFile, ask_runs, choose_run, run_files
from rtctl.system import linux as system


class LiveRun(Protocol):
    @property
    def path(self) -> str | Path:
        """Its ring's."""

    @property
    def facts(self) -> dict[str, Any]: ...


def find_run(wanted: str | None) -> RunFile:
    """By its process, experiment or log; the only one if none is named."""
    system.require_linux("a live run", "open a saved log instead")
    runs = [run for run in run_files() if not run.starting]
    return runs[choose_run([run.facts for run in runs], wanted)]


@contextmanager
def _conversation(run: LiveRun) -> Iterator[tuple[Link, dict[str, Any]]]:
    silent = RigError(
        f"{run.facts['name']}: does not answer: it is starting, ending or suspended. Nothing was changed"
    )
    try:
        server = system.connect_to_name(f"run-{Path(run.path).name}", PATIENCE)
    except OSError:
        raise silent from None
    with server:
        if system.peer_of(server)[1] != os.getuid():
            raise silent
        server.settimeout(None)
        link = Link(server.detach())
    with closing(link):
        if not (greeting := link.receive() if link.ready(PATIENCE) else {}):
            raise silent
        yield link, greeting["experiment"]


def current_experiment(run: LiveRun) -> dict[str, Any]:
    with _conversation(run) as (_, experiment):
        return experiment


def send_change(run: LiveRun, overrides: list[str]) -> dict[str, Any]:
    """Gives the `tick` and `time` at which it took effect, and the rehearsal's `warnings`."""
    with _conversation(run) as (link, _):
        link.send(set=overrides)
        reply = link.receive()
    if "tick" not in reply:
        raise InputError(reply.get("error", "the run ended before it answered"))
    return reply


def request_stop(run: LiveRun) -> None:
    ask_runs(STOP, str(run.facts["supervisor"]))
