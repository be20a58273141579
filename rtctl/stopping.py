"""Finds this user's runs, starting or live, and asks them to stop. `rtctl stop` is built on it.

A live run is reached through its ring, in shared memory. Before it has a ring it holds a ticket: a
small file that begins as a ring does, so that the same request can be written to either. Both are
locked for as long as their run lives.

An emergency stop must not wait for imports, so this module needs little but `os`.
"""

import os
import sys
import time
from _thread import get_ident  # `threading` would take time to import

from rtctl.system.locks import is_locked_elsewhere
from rtctl.system.shared_memory import SharedFile, list_shared, shared_path
from rtctl.system.support import PACED_RUNS_SUPPORTED

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

# Copies of what would take too long to import. A test keeps them equal to the originals.
STOP = 1  # `Request.STOP`: park, and then go safe
ABORT = 6  # `Request.ABORT`: go safe at once
# The byte offsets of some fields of a ring's `Exchange`.
OFFSETS = {"written": 0, "safe": 64, "outside_request": 72, "loop_process": 96, "in_order": 104}

DESCRIPTION = range(4096, 1 << 17)  # the bytes that describe the run, as JSON padded with zeros
RING_SUFFIX = ".ring"
_TICKET_SUFFIX = ".ticket"
_FIELD_BYTES = 8
_POLL_INTERVAL = 0.02  # s

_outermost_tickets: "dict[int, Ticket]" = {}  # by thread


class RunIdentity:
    """What a ticket or a ring says about its run. (`dataclasses` is too slow to import.)"""

    def __init__(
        self,
        name: str,
        log: str,
        supervisor: int,
        aliases: "Iterable[str]" = (),
        park_time: float = 0.0,
    ) -> None:
        self.name = name  # of the experiment
        self.log = log  # an absolute path, or "" until it is known
        self.supervisor = supervisor  # a process id
        self.aliases = list(aliases)  # words of a command line that has not been parsed yet
        self.park_time = park_time  # s; 0 for a run that is starting

    @classmethod
    def decode(cls, description: bytes) -> "RunIdentity":
        """Reads a ticket's description, or a ring's, which says more."""
        import json

        keys = json.loads(description.rstrip(b"\0"))
        identity = cls(keys["name"], keys["log"], keys["supervisor"], keys.get("aliases", ()))
        if "reserve" in keys:
            identity.park_time = keys["reserve"] / keys["rate"]
        return identity

    def encode(self) -> bytes:
        """Returns a ticket's description."""
        import json

        keys = {
            "name": self.name,
            "log": self.log,
            "supervisor": self.supervisor,
            "aliases": self.aliases,
        }
        return json.dumps(keys).encode()

    def is_called(self, wanted: str) -> bool:
        """Returns whether `--run wanted` means this run: by its process, experiment or log."""
        names = {str(self.supervisor), self.name, *self.aliases}
        if wanted in names:
            return True
        log = os.path.normcase(self.log)
        wanted = os.path.normcase(wanted)
        is_its_path = os.path.normcase(os.path.abspath(wanted)) == os.path.normpath(log)
        return bool(log) and (is_its_path or wanted == os.path.basename(log))


class RunFile:
    """An open ring or ticket. It stays readable after its run has removed it."""

    def __init__(self, file: SharedFile) -> None:
        self.path = file.path
        self._file = file

    def __del__(self) -> None:
        self._file.close()

    def _read_field(self, name: str) -> int:
        return int.from_bytes(self._file.read_at(OFFSETS[name], _FIELD_BYTES), sys.byteorder)

    @property
    def identity(self) -> RunIdentity:
        return RunIdentity.decode(self._file.read_at(DESCRIPTION.start, len(DESCRIPTION)))

    @property
    def is_ticket(self) -> bool:
        return self.path.endswith(_TICKET_SUFFIX)

    @property
    def has_ticked(self) -> bool:
        """Whether the loop has run a tick, and so may have energised an output."""
        return self._read_field("written") > 0

    @property
    def is_safe(self) -> bool:
        """Whether the safe output has been confirmed."""
        return bool(self._read_field("safe"))

    @property
    def ended_without_trip(self) -> bool:
        return bool(self._read_field("in_order"))

    @property
    def loop_process_id(self) -> int | None:
        """The id of the loop's process, once that has started."""
        return self._read_field("loop_process") or None

    @property
    def has_ended(self) -> bool:
        """Whether the run has let go of the file, by ending or by being killed."""
        return not is_locked_elsewhere(self._file)

    @property
    def request(self) -> int:
        """The most urgent request so far: 0, STOP or ABORT."""
        return self._read_field("outside_request")

    def ask(self, request: int) -> None:
        """Writes a request, unless a more urgent one is there.

        The loop reads it on its next tick, so this works even while the supervisor is suspended.
        """
        if request > self.request:
            field = request.to_bytes(_FIELD_BYTES, sys.byteorder)
            self._file.write_at(OFFSETS["outside_request"], field)

    def wait_for_end(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while not self.has_ended and time.monotonic() < deadline:
            time.sleep(_POLL_INTERVAL)

    def remove(self) -> None:
        self._file.remove()


def run_files(*, killed: bool = False) -> "Iterator[RunFile]":
    """Yields the tickets and then the rings of live runs, or with `killed` the rings of dead ones.

    The rings are listed only after the caller has dealt with the tickets. A run makes its ring
    before it gives up its ticket, so in this order it cannot slip between the two lists.
    """
    for suffix in (_TICKET_SUFFIX, RING_SUFFIX):
        for path in list_shared(suffix):
            run = _open_run_file(path)
            if run is not None and run.has_ended == killed:
                yield run


def _open_run_file(path: str) -> RunFile | None:
    """Returns None if the file is gone or not ours. Removes the ticket of a killed process."""
    try:
        run = RunFile(SharedFile.open(path, writable=True))
        if run.has_ended and run.is_ticket:
            run.remove()
            return None
    except OSError:
        return None
    return run


def ask_runs(request: int, wanted: str | None) -> list[RunFile]:
    """Sends the request to every run called `wanted`, or to all, and returns their files."""
    asked = []
    for run in run_files():
        if wanted is None or run.identity.is_called(wanted):
            run.ask(request)
            asked.append(run)
    return asked


def choose_run(runs: list[RunFile], wanted: str | None) -> RunFile:
    """Returns the one run called `wanted`, or the only run. Otherwise raises `InputError`."""
    from rtctl.errors import InputError, printable

    matching = [run for run in runs if wanted is None or run.identity.is_called(wanted)]
    if len(matching) == 1:
        return matching[0]
    if not runs:
        raise InputError("you have no live run: start one with `rtctl run`, without --fast")
    problem = "several runs are live" if matching else f"no live run is called {wanted}"
    lines = [f"{problem}: name one of"]
    for run in runs:
        identity = run.identity
        log = identity.log or "starting"
        lines.append(f"  --run {identity.supervisor}   {identity.name}, {log}")
    raise InputError(printable("\n".join(lines)))


class Ticket:
    """A context in which `rtctl stop` can cancel a run that has no ring yet.

    The command line enters one before it imports anything slow. Entering another inside it gives
    the outer one, so a request that came early is not lost.
    """

    def __init__(self, name: str, log: str = "", aliases: "Iterable[str]" = ()) -> None:
        self._identity = RunIdentity(name, log, os.getpid(), aliases)
        self._file: RunFile | None = None

    def __enter__(self) -> "Ticket":
        if get_ident() not in _outermost_tickets:
            if PACED_RUNS_SUPPORTED:
                self._create_file()
            _outermost_tickets[get_ident()] = self
        return _outermost_tickets[get_ident()]

    def __exit__(self, *exception: object) -> None:
        if _outermost_tickets[get_ident()] is self:
            del _outermost_tickets[get_ident()]
        self.hand_in()

    def _create_file(self) -> None:
        list(run_files())  # removes the tickets of killed processes
        path = shared_path(os.urandom(6).hex() + _TICKET_SUFFIX)
        content = bytes(DESCRIPTION.start) + self._identity.encode()
        try:
            self._file = RunFile(SharedFile.create_locked(path, content))
        except OSError:
            return  # the ring cannot be made either, and that error will say why

    @property
    def request(self) -> int:
        """The most urgent request so far: 0, STOP or ABORT."""
        return self._file.request if self._file else 0

    def hand_in(self) -> int:
        """Withdraws the ticket, and then returns its request. Call it once the ring is visible."""
        if self._file:
            self._file.remove()
        return self.request
