"""A live run's side of `rtctl set`. It answers only the same user, and there is no network port."""

import os
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from rtctl.errors import RtctlError
from rtctl.runner.live.link import PATIENCE, Link
from rtctl.runner.live.retuning import Retuner
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system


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
        if link.ready(PATIENCE) and (overrides := link.receive().get("set")):
            link.send(**retuner.apply(overrides, wanted=lambda: not link.ready(0)))
    except RtctlError as error:
        link.send(error=str(error))
    except Exception as error:  # whatever a command does, the run goes on
        link.send(error=f"the change failed: {error!r}")
