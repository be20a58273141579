"""The messages of a live change, between a client and a run's supervisor.

The supervisor sends a `Greeting`. The client may answer with one `ChangeRequest`, and then gets
`ChangeApplied` or `ChangeRefused`. They travel as JSON, so reading one can run no code.
"""

import json
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

FIRST_MESSAGE_TIMEOUT = 10.0  # s that either side waits for the other to speak
_MAX_MESSAGE_BYTES = 1 << 28

ExperimentKeys = dict[str, Any]  # an experiment's YAML tree, with every default written out


class Greeting(NamedTuple):
    experiment: ExperimentKeys  # as it is running now


class ChangeRequest(NamedTuple):
    overrides: list[str]  # each is KEY=VALUE, as the user wrote it


class ChangeApplied(NamedTuple):
    """When the change took effect. The fields are the keys of `rtctl set --json`."""

    tick: int
    time: float  # s
    warnings: list[str]  # from its rehearsal


class ChangeRefused(NamedTuple):
    error: str


Message = Greeting | ChangeRequest | ChangeApplied | ChangeRefused
_MESSAGE_TYPES = (Greeting, ChangeRequest, ChangeApplied, ChangeRefused)


def server_name(ring_name: str) -> str:
    """Returns the name on which the run listens whose ring has this file name."""
    return f"run-{ring_name}"


class Link:
    """One end of a conversation."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def send(self, message: Message) -> None:
        """Sends a message. If the other end is gone, the next `receive` says so."""
        with suppress(OSError):
            self._connection.send_bytes(json.dumps(message._asdict()).encode())

    def is_readable(self, timeout: float) -> bool:
        """Returns whether a message comes, or the other end goes, within `timeout` seconds."""
        return self._connection.poll(timeout)

    def receive(self) -> Message | None:
        """Returns the next message. None if the other end is gone, or has sent no known message."""
        try:
            fields = json.loads(self._connection.recv_bytes(_MAX_MESSAGE_BYTES))
        except (EOFError, OSError):
            return None
        for message_type in _MESSAGE_TYPES:  # no two of them have the same fields
            if set(fields) == set(message_type._fields):
                return message_type(**fields)
        return None

    def close(self) -> None:
        self._connection.close()
