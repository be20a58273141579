"""Reaches this user's runs, starting or live, to stop them.

An emergency stop must not wait for imports, so this uses little but `os`. A live run is reached through its ring.
Before it has one, it holds a ticket: a small file that begins as a ring does.
"""

import os
import sys
import time
from contextvars import ContextVar

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

# Two values of `Request`, and where a ring has some fields of its `Exchange`, and its description.
STOP, ABORT = 1, 6
OFFSETS = {"written": 0, "safe": 64, "outside_request": 72, "loop_process": 96, "in_order": 104}
DESCRIPTION = range(4096, 1 << 17)

_ticket: "ContextVar[Ticket | None]" = ContextVar("ticket", default=None)


def shared_prefix() -> str:
    """How the paths of this user's shared memory begin."""
    return f"{os.environ.get('RTCTL_SHM_DIR', '/dev/shm')}/rtctl-{os.getuid()}-"


def _is_held(descriptor: int) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(descriptor, fcntl.LOCK_UN)
    return False


class RunFile:
    """An open ring or ticket. It stays readable after its run has removed it."""

    def __init__(self, path: str, descriptor: int) -> None:
        self.path = path
        self._descriptor = descriptor

    def __del__(self) -> None:
        os.close(self._descriptor)

    def read(self, field: str) -> int:
        return int.from_bytes(os.pread(self._descriptor, 8, OFFSETS[field]), sys.byteorder)

    def ask(self, request: int) -> None:
        """Straight to the loop, so it works even while the supervisor is suspended."""
        if request > self.read("outside_request"):
            os.pwrite(
                self._descriptor, request.to_bytes(8, sys.byteorder), OFFSETS["outside_request"]
            )

    @property
    def facts(self) -> "dict[str, Any]":
        import json

        return dict(
            json.loads(
                os.pread(self._descriptor, len(DESCRIPTION), DESCRIPTION.start).rstrip(b"\0")
            )
        )

    @property
    def starting(self) -> bool:
        return self.path.endswith(".ticket")

    def is_called(self, wanted: str | None) -> bool:
        return wanted is None or wanted in names_of(self.facts)

    def await_end(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        while not self.ended and time.monotonic() < deadline:
            time.sleep(0.02)

    @property
    def ended(self) -> bool:
        return not _is_held(self._descriptor)


def names_of(facts: "dict[str, Any]") -> set[str]:
    """What a user may call a run."""
    log = facts["log"]
    logs = {log, log.rpartition("/")[2], os.path.relpath(log)} if log else set()
    return {str(facts["supervisor"]), facts["name"], *logs, *facts.get("aliases", ())}


def choose_run(runs: "list[dict[str, Any]]", wanted: str | None) -> int:
    """Which of these descriptions is meant: by its process, experiment or log; the only one if none is named."""
    from rtctl.errors import InputError, printable

    matching = [
        index for index, run in enumerate(runs) if wanted is None or wanted in names_of(run)
    ]
    if len(matching) == 1:
        return matching[0]
    if not runs:
        raise InputError("you have no live run: start one with `rtctl run`, without --fast")
    listed = "".join(
        f"\n  --run {run['supervisor']}   {run['name']}, {run['log'] or 'starting'}" for run in runs
    )
    problem = "several runs are live" if matching else f"no live run is called {wanted}"
    raise InputError(printable(f"{problem}: name one of{listed}"))


def run_files(*, killed: bool = False) -> "Iterator[RunFile]":
    """Tickets first. The rings are listed only afterwards, so a run that trades one for the other is not missed.

    With `killed`, the rings that dead runs have left.
    """
    folder, _, prefix = shared_prefix().rpartition("/")
    for suffix in (".ticket", ".ring"):
        try:
            names = sorted(os.listdir(folder))
        except OSError:
            return
        for name in names:
            if name.startswith(prefix) and name.endswith(suffix):
                run = _open(f"{folder}/{name}")
                if run and run.ended == killed:
                    yield run


def _open(path: str) -> RunFile | None:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
        run = RunFile(path, descriptor)
        if os.fstat(descriptor).st_uid != os.getuid():
            return None
        if run.ended and run.starting:  # its process was killed
            os.unlink(path)
            return None
        return run
    except OSError:
        return None


def ask_runs(request: int, wanted: str | None) -> list[RunFile]:
    """Asks every run of that name, or else all, and gives them."""
    asked = []
    for run in run_files():
        if run.is_called(wanted):
            run.ask(request)
            asked.append(run)
    return asked


class Ticket:
    """While this is entered, `rtctl stop` can cancel a run that has no ring yet. An outer ticket serves inner ones."""

    def __init__(self, name: str, log: str = "", aliases: "Iterable[str]" = ()) -> None:
        self._facts = {
            "name": name,
            "log": log,
            "supervisor": os.getpid(),
            "aliases": list(aliases),
        }
        self._file: RunFile | None = None

    def __enter__(self) -> "Ticket":
        outer = _ticket.get()
        self._token = _ticket.set(outer or self)
        if outer is None and sys.platform == "linux":
            self._create()
        return outer or self

    def __exit__(self, *raised: object) -> None:
        _ticket.reset(self._token)
        self.hand_in()

    def _create(self) -> None:
        import fcntl
        import json
        from contextlib import suppress

        list(run_files())  # clears the tickets of killed processes
        path = f"{shared_prefix()}{os.urandom(6).hex()}.ticket"
        with suppress(OSError):  # then the ring cannot be made either, and its error says why
            descriptor = os.open(f"{path}-new", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            file = RunFile(path, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                os.pwrite(
                    descriptor, bytes(DESCRIPTION.start) + json.dumps(self._facts).encode(), 0
                )
                os.link(f"{path}-new", path)  # whole and locked from the moment that it can be seen
            finally:
                os.unlink(f"{path}-new")
            self._file = file

    @property
    def request(self) -> int:
        return self._file.read("outside_request") if self._file else 0

    def hand_in(self) -> int:
        """Once the ring can be seen. Gives what has been asked up to then."""
        if self._file and os.path.exists(self._file.path):
            os.unlink(self._file.path)
        return self.request
