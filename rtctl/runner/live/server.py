"""A live run's side of `rtctl set`. It answers only the same user, and has no network port."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from rtctl.errors import RtctlError
from rtctl.runner.live.link import (
    FIRST_MESSAGE_TIMEOUT,
    ChangeRefused,
    ChangeRequest,
    Greeting,
    Link,
    server_name,
)
from rtctl.runner.live.retuning import Retuner
from rtctl.runner.paced.shared_run import SharedRun
from rtctl.system.names import Listener, listen_on

_SHUTDOWN_TIMEOUT = 1.0  # s; a client that is still connected must not hold up the run's end


@contextmanager
def serving_live_changes(shared: SharedRun, retuner: Retuner) -> Iterator[None]:
    """Answers clients, one at a time, on a thread of its own."""
    listener = listen_on(server_name(shared.path.name))
    if listener is None:  # the run goes on, without live changes
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_serve, args=(listener, retuner, done), daemon=True)
    thread.start()
    with listener:
        try:
            yield
        finally:
            done.set()
            listener.stop()
            thread.join(_SHUTDOWN_TIMEOUT)


def _serve(listener: Listener, retuner: Retuner, done: threading.Event) -> None:
    while not done.is_set():
        with suppress(OSError), closing(Link(listener.accept())) as link:
            _answer(link, retuner)


def _answer(link: Link, retuner: Retuner) -> None:
    # The server speaks first. Otherwise a change that was sent to a suspended supervisor would
    # take effect whenever that woke up.
    link.send(Greeting(retuner.experiment.resolved()))

    def is_client_waiting() -> bool:
        return not link.is_readable(0)  # it has no more to say, so readable means gone

    try:
        if not link.is_readable(FIRST_MESSAGE_TIMEOUT):
            return
        request = link.receive()
        if isinstance(request, ChangeRequest) and request.overrides:
            link.send(retuner.apply(request.overrides, is_client_waiting))
    except RtctlError as error:
        link.send(ChangeRefused(str(error)))
    except Exception as error:  # whatever a command does, the run goes on
        link.send(ChangeRefused(f"the change failed: {error!r}"))
