"""Commands to a live run from another process of the same user. There is no network port."""

import os
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from rtctl.errors import InputError, RigError, RtctlError
from rtctl.realtime import system
from rtctl.runner.link import Link
from rtctl.runner.retuning import Retuner
from rtctl.runner.shared import SharedRun, live_runs
from rtctl.stopping import STOP, ask_runs, choose_run

_PATIENCE = 10.0  # s for the other side's first word


@contextmanager
def serving(shared: SharedRun, retuner: Retuner) -> Iterator[None]:
    listener = system.claim_name(f"run-{shared.path.name}")
    if listener is None:  # the run goes on, without live changes
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_serve, args=(listener, retuner, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        listener.shutdown(socket.SHUT_RDWR)
        thread.join(1.0)
        listener.close()


def _serve(listener: socket.socket, retuner: Retuner, done: threading.Event) -> None:
    while select.select([listener], [], []) and not done.is_set():
        with suppress(OSError), listener.accept()[0] as client:
            if system.peer_of(client)[1] == os.getuid():
                with closing(Link(client.detach())) as link:
                    _answer(link, retuner)


def _answer(link: Link, retuner: Retuner) -> None:
    # We speak first: a change sent to a suspended supervisor must not take effect whenever it wakes.
    link.send(experiment=retuner.experiment.resolved())
    try:
        if link.ready(_PATIENCE) and (overrides := link.receive().get("set")):
            link.send(**retuner.apply(overrides, wanted=lambda: not link.ready(0)))
    except RtctlError as error:
        link.send(error=str(error))
    except Exception as error:  # whatever a command does, the run goes on
        link.send(error=f"the change failed: {error!r}")


def find_run(wanted: str | None) -> SharedRun:
    """By its process, experiment or log; the only one if none is named."""
    system.require_linux("a live run", "open a saved log instead")
    runs = list(live_runs())
    return runs[choose_run([run.facts for run in runs], wanted)]


@contextmanager
def _conversation(run: SharedRun) -> Iterator[tuple[Link, dict[str, Any]]]:
    silent = RigError(f"{run.facts['name']}: does not answer: it is starting, ending or suspended. Nothing was changed")
    try:
        server = system.connect_to_name(f"run-{run.path.name}", _PATIENCE)
    except OSError:
        raise silent from None
    with server:
        if system.peer_of(server)[1] != os.getuid():
            raise silent
        server.settimeout(None)
        link = Link(server.detach())
    with closing(link):
        if not (greeting := link.receive() if link.ready(_PATIENCE) else {}):
            raise silent
        yield link, greeting["experiment"]


def current_experiment(run: SharedRun) -> dict[str, Any]:
    with _conversation(run) as (_, experiment):
        return experiment


def send_change(run: SharedRun, overrides: list[str]) -> dict[str, Any]:
    """Gives the `tick` and `time` at which it took effect, and the rehearsal's `warnings`."""
    with _conversation(run) as (link, _):
        link.send(set=overrides)
        reply = link.receive()
    if "tick" not in reply:
        raise InputError(reply.get("error", "the run ended before it answered"))
    return reply


def request_stop(run: SharedRun) -> None:
    ask_runs(STOP, str(run.facts["supervisor"]))
