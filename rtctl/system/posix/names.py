"""`rtctl.system.names` as Linux's abstract Unix sockets."""

import os
import select
import socket
import struct
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_BACKLOG = 128  # connections that may wait to be accepted
_CREDENTIALS = struct.Struct("iII")  # Linux's `struct ucred`: process, user and group


class NameClaim:
    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._listener.close()

    @property
    def handle(self) -> int:
        return self._listener.fileno()


class Listener(NameClaim):
    def accept(self) -> "Connection":
        """Waits for a client. Raises `OSError` for another user's, and after `stop`."""
        select.select([self._listener], [], [])
        client, _ = self._listener.accept()
        return _connection_if_same_user(client)

    def stop(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)


def claim(name: str) -> NameClaim | None:
    listener = _bind(name)
    return NameClaim(listener) if listener else None


def listen_on(name: str) -> Listener | None:
    listener = _bind(name)
    if listener is None:
        return None
    listener.setblocking(False)  # so that `accept` raises once it has been stopped
    return Listener(listener)


def is_claimed(name: str) -> bool:
    try:
        _connect(name, timeout=0).close()
    except BlockingIOError:  # the holder accepts no connections, so its backlog has filled up
        return True
    except OSError:
        return False
    return True


def holder_of(name: str, timeout: float) -> tuple[int, bool]:
    with _connect(name, timeout) as link:
        return _peer_of(link)


def connect_to(name: str, timeout: float) -> "Connection":
    return _connection_if_same_user(_connect(name, timeout))


def _bind(name: str) -> socket.socket | None:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(f"\0{name}")
    except OSError:
        listener.close()
        return None
    listener.listen(_BACKLOG)
    return listener


def _connect(name: str, timeout: float) -> socket.socket:
    link = socket.socket(socket.AF_UNIX)
    link.settimeout(timeout)
    try:
        link.connect(f"\0{name}")
    except OSError:
        link.close()
        raise
    return link


def _peer_of(link: socket.socket) -> tuple[int, bool]:
    """Returns the id of the process at the other end, and whether it is this user's."""
    credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    process_id, user_id, _ = _CREDENTIALS.unpack(credentials)
    return process_id, user_id == os.getuid()


def _connection_if_same_user(link: socket.socket) -> "Connection":
    """Turns the socket into a blocking connection, or closes it and raises `PermissionError`."""
    from multiprocessing.connection import Connection

    with link:
        _, is_same_user = _peer_of(link)
        if not is_same_user:
            raise PermissionError("the other end belongs to another user")
        link.settimeout(None)
        return Connection(link.detach())
