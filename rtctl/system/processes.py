"""Starts rtctl's child processes, and hands open files to them."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

    from rtctl.system.locks import OpenFile

_MAX_HANDLES = 8  # that a linked child can receive; a run sends its ring and its rig's claim


def python_command(*arguments: str) -> list[str]:
    """Returns the command line of a child Python.

    With -P, a user's file in the working folder cannot stand in for a module.
    """
    return [sys.executable, "-P", *arguments]


def start_detached(
    command: Sequence[str], *, stdin: int, stdout: int, stderr: int
) -> "subprocess.Popen[bytes]":
    """Starts a child that Ctrl-C, Ctrl-Z and a closed terminal do not reach.

    The streams take the constants of `subprocess`.
    """
    return subprocess.Popen(
        command, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
    )


def is_parent_alive(parent_id: int) -> bool:
    """Returns whether the process that started this one, which had that id, still exists."""
    return os.getppid() == parent_id


def kill_command(process_ids: Sequence[int]) -> str:
    """Returns what a user types to end these processes by force."""
    return "kill -9 " + " ".join(map(str, process_ids))


def disable_core_dumps() -> None:
    """Keeps a crash of this process from leaving a dump in the user's folder."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


class LinkedChild:
    """A detached child Python with a private connection, whose other end is its `ParentLink`."""

    def __init__(self, code: str) -> None:
        self._output = tempfile.TemporaryFile()  # noqa: SIM115  (see `close_output`)
        self._link, child_end = socket.socketpair()
        with child_end:
            self.process = subprocess.Popen(
                python_command("-c", code, str(child_end.fileno())),
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[child_end.fileno()],
                start_new_session=True,
            )

    def hand_over(self, files: "Sequence[OpenFile]") -> "Connection":
        """Shares open files and claims with the child, once, and returns the connection to it.

        If the child has died, that shows when the connection is read.
        """
        from multiprocessing.connection import Connection

        with suppress(OSError):
            socket.send_fds(self._link, [b"."], [file.fileno() for file in files])
        return Connection(self._link.detach())

    def read_output(self) -> str:
        """Returns all that the child has printed."""
        self._output.seek(0)
        return self._output.read().decode(errors="replace")

    def close_output(self) -> None:
        self._output.close()

    def discard(self) -> None:
        """Ends a child that has been handed nothing."""
        with self.process, self._link, self._output:
            self.process.kill()


class ParentLink:
    """The child's end of a `LinkedChild`."""

    def __init__(self) -> None:
        self._link = socket.socket(fileno=int(sys.argv[1]))

    def is_parent_waiting(self) -> bool:
        """Returns whether `take_over` would return at once."""
        from multiprocessing.connection import wait

        return bool(wait([self._link], 0))

    def take_over(self) -> "tuple[list[int], Connection]":
        """Waits for `hand_over`, and returns the handles of its files and the connection.

        The handles stay open for as long as this process lives. There are none if the parent died.
        """
        from multiprocessing.connection import Connection

        _, handles, _, _ = socket.recv_fds(self._link, 1, _MAX_HANDLES)
        return handles, Connection(self._link.detach())


def run_with_result_file(
    code: str, stdin: bytes, results: IO[str], output: IO[str], timeout: float
) -> int:
    """Runs a child Python to its end, and returns its exit status.

    The child writes to `results` through `open_result_file`, and what it prints goes to `output`.
    After `timeout` seconds it is killed, and `subprocess.TimeoutExpired` is raised.
    """
    child = subprocess.run(
        python_command("-c", code, str(results.fileno())),
        input=stdin,
        stdout=output,
        stderr=output,
        pass_fds=[results.fileno()],
        timeout=timeout,
    )
    return child.returncode


def open_result_file() -> IO[str]:
    """Opens a child's `results`. It is line-buffered, so a crash loses no finished line."""
    return os.fdopen(int(sys.argv[1]), "w", buffering=1)
