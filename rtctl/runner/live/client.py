"""Sends commands to a live run of the same user, for `rtctl set` and the scope.

It imports nothing heavy, so that `rtctl set` answers quickly.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rtctl.errors import InputError, RigError
from rtctl.runner.live.link import (
    FIRST_MESSAGE_TIMEOUT,
    ChangeApplied,
    ChangeRefused,
    ChangeRequest,
    ExperimentKeys,
    Greeting,
    Link,
    server_name,
)
from rtctl.stopping import STOP, RunFile, ask_runs, choose_run, run_files
from rtctl.system.names import connect_to
from rtctl.system.support import require_paced_runs


def find_run(wanted: str | None) -> RunFile:
    """Returns the ring of the live run called `wanted`, or of the only one. Raises `RtctlError`."""
    require_paced_runs("a live run", "open a saved log instead")
    rings = [run for run in run_files() if not run.is_ticket]
    return choose_run(rings, wanted)


def request_stop(supervisor: int) -> None:
    """Asks the run of that process to park and end."""
    ask_runs(STOP, str(supervisor))


class RunClient:
    """Talks to the run that has this ring. The methods raise `RigError` if it does not answer."""

    def __init__(self, ring: Path, experiment_name: str) -> None:
        self._server_name = server_name(ring.name)
        self._experiment_name = experiment_name

    def current_experiment(self) -> ExperimentKeys:
        with self._connect() as (_, greeting):
            return greeting.experiment

    def send_change(self, overrides: list[str]) -> ChangeApplied:
        """Returns once the change has taken effect. Raises `InputError` if it is refused."""
        with self._connect() as (link, _):
            link.send(ChangeRequest(overrides))
            reply = link.receive()
        if isinstance(reply, ChangeApplied):
            return reply
        if isinstance(reply, ChangeRefused):
            raise InputError(reply.error)
        raise InputError("the run ended before it answered")

    @contextmanager
    def _connect(self) -> Iterator[tuple[Link, Greeting]]:
        no_answer = RigError(
            f"{self._experiment_name}: does not answer: it is starting, ending or suspended. "
            "Nothing was changed"
        )
        try:
            link = Link(connect_to(self._server_name, FIRST_MESSAGE_TIMEOUT))
        except OSError:
            raise no_answer from None
        with closing(link):
            if not link.is_readable(FIRST_MESSAGE_TIMEOUT):
                raise no_answer
            greeting = link.receive()
            if not isinstance(greeting, Greeting):
                raise no_answer
            yield link, greeting
