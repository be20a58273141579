"""Names that one process on this PC can hold at a time, and connections to their holders.

rtctl claims a name for each rig, each loop's core and each HIL bench, and a live run listens on
one for `rtctl set`. A name is an abstract Unix socket: it has no file and no network port, and it
vanishes with the last process that holds it.
"""

import hashlib
import os
import select
import socket
import struct
from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_BACKLOG = 128  # connections that may wait to be accepted
_CREDENTIALS = struct.Struct("iII")  # Linux's `struct ucred`: process, user and group


class Peer(NamedTuple):
    """The process at the other end of a connection."""

    process_id: int
    other_user: str | None  # None if it belongs to this process's user


class NameClaim:
    """A name that is held until it is closed here, and in every child that it was handed to."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._listener.close()

    def fileno(self) -> int:
        return self._listener.fileno()

    def wait_for_client(self) -> None:
        """Blocks until a client connects, or another thread calls `stop_listening`."""
        select.select([self._listener], [], [])

    def accept(self) -> "Connection":
        """Returns the connection of a waiting client. Raises `OSError` for another user's."""
        client, _ = self._listener.accept()
        return _connection_if_same_user(client)

    def stop_listening(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)


def claim_name(name: str) -> NameClaim | None:
    """Takes a name for the whole PC, across users. Returns None if it is taken."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(_address(name))
    except OSError:
        listener.close()
        return None
    listener.listen(_BACKLOG)
    return NameClaim(listener)


def is_claimed(name: str) -> bool:
    try:
        _connect(name, timeout=0).close()
    except BlockingIOError:  # the holder accepts no connections, so its backlog has filled up
        return True
    except OSError:
        return False
    return True


def holder_of(name: str, timeout: float) -> Peer:
    """Returns the process that claimed the name. Raises `OSError` if it cannot be reached."""
    with _connect(name, timeout) as link:
        return _peer_of(link)


def connect_to_holder(name: str, timeout: float) -> "Connection":
    """Connects to the name's holder. Raises `OSError` if there is none of this user's."""
    return _connection_if_same_user(_connect(name, timeout))


def _address(name: str) -> str:
    """Returns the socket's address. The name is hashed, since an address has at most 108 bytes."""
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()
    return f"\0rtctl-{digest[:32]}"


def _connect(name: str, timeout: float) -> socket.socket:
    link = socket.socket(socket.AF_UNIX)
    link.settimeout(timeout)
    try:
        link.connect(_address(name))
    except OSError:
        link.close()
        raise
    return link


def _peer_of(link: socket.socket) -> Peer:
    credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    process_id, user_id, _ = _CREDENTIALS.unpack(credentials)
    if user_id == os.getuid():
        return Peer(process_id, other_user=None)
    return Peer(process_id, other_user=str(user_id))


def _connection_if_same_user(link: socket.socket) -> "Connection":
    """Turns the socket into a blocking connection, or closes it and raises `PermissionError`."""
    from multiprocessing.connection import Connection

    with link:
        if _peer_of(link).other_user is not None:
            raise PermissionError("the other end belongs to another user")
        link.settimeout(None)
        return Connection(link.detach())
