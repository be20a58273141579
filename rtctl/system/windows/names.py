"""`rtctl.system.names` on Windows. A claim is a named event, and a listener a named pipe.

Only an event's existence matters. It does not say who made it, so the holder makes a second one
whose name ends in its process id.
"""

import _winapi
import ctypes
import os
from typing import Self

from rtctl.system.windows import files, security
from rtctl.system.windows.api import (
    BOOL,
    DWORD,
    ERROR_ACCESS_DENIED,
    ERROR_ALREADY_EXISTS,
    HANDLE,
    INVALID_HANDLE,
    POINTER,
    SYNCHRONIZE,
    TEXT,
    Handle,
    check,
    declare,
    last_error,
)
from rtctl.system.windows.pipes import Connection

_MAX_PROCESSES = 1 << 16
_PIPE_BUFFER_BYTES = 1 << 16
_REJECT_REMOTE_CLIENTS = 8
_ONLY_IDENTIFY_CLIENT = 0x11_0000  # SECURITY_SQOS_PRESENT and SECURITY_IDENTIFICATION

_create_event = declare("kernel32", "CreateEventW", HANDLE, POINTER, BOOL, BOOL, TEXT)
_open_event = declare("kernel32", "OpenEventW", HANDLE, DWORD, BOOL, TEXT)
_set_event = declare("kernel32", "SetEvent", BOOL, HANDLE)
_list_processes = declare("kernel32", "K32EnumProcesses", BOOL, POINTER, DWORD, POINTER)
_create_pipe = declare("kernel32", "CreateNamedPipeW", HANDLE, TEXT, *[DWORD] * 6, POINTER)


# Claims


class NameClaim:
    def __init__(self, event: Handle, holders_event: Handle) -> None:
        self._event = event
        self._holders_event = holders_event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._holders_event.close()
        self._event.close()

    @property
    def handle(self) -> int:
        return self._event.value


def claim(name: str) -> NameClaim | None:
    event = Handle(_create_event(security.OWNER_ONLY, False, False, _event_name(name)))
    if not event.value or ctypes.get_last_error() == ERROR_ALREADY_EXISTS:
        return None
    holders_name = _event_name(name, os.getpid())
    return NameClaim(event, Handle(_create_event(security.OWNER_ONLY, False, False, holders_name)))


def is_claimed(name: str) -> bool:
    return _is_same_users(_event_name(name)) is not None


def holder_of(name: str, timeout: float) -> tuple[int, bool]:
    process_ids = (DWORD * _MAX_PROCESSES)()
    size = DWORD()
    check(_list_processes(process_ids, ctypes.sizeof(process_ids), ctypes.byref(size)))
    for process_id in process_ids[: size.value // ctypes.sizeof(DWORD)]:
        is_same_user = _is_same_users(_event_name(name, process_id))
        if is_same_user is not None:
            return process_id, is_same_user
    raise ProcessLookupError("the process that claimed it has ended")


def _event_name(name: str, process_id: int | None = None) -> str:
    """Returns a name that all sessions share."""
    if process_id is None:
        return f"Global\\{name}"
    return f"Global\\{name}-{process_id}"


def _is_same_users(event_name: str) -> bool | None:
    """Returns whether this user made the event, or None if there is none."""
    event = Handle(_open_event(SYNCHRONIZE, False, event_name))
    if event.value:
        return True
    return False if ctypes.get_last_error() == ERROR_ACCESS_DENIED else None


# Listeners


class Listener:
    """One instance of the pipe is always free, so that a client can wait for its turn."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._free_pipe = _new_pipe(name, _winapi.FILE_FLAG_FIRST_PIPE_INSTANCE)
        self._stopped = Handle(check(_create_event(None, True, False, None)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._free_pipe.close()

    def accept(self) -> Connection:
        """Waits for a client. Raises `OSError` if that has left already, and after `stop`."""
        pipe = self._free_pipe
        try:
            self._wait_for_client(pipe)
        except BaseException:
            self._replace_free_pipe()
            pipe.close()
            raise
        self._replace_free_pipe()
        return pipe

    def stop(self) -> None:
        _set_event(self._stopped.value)

    def _wait_for_client(self, pipe: Connection) -> None:
        connecting = _winapi.ConnectNamedPipe(pipe.fileno(), overlapped=True)
        events = [self._stopped.value, connecting.event]
        first_event = _winapi.WaitForMultipleObjects(events, False, _winapi.INFINITE)
        is_stopped = first_event == _winapi.WAIT_OBJECT_0
        if is_stopped:
            connecting.cancel()
        connecting.GetOverlappedResult(True)
        if is_stopped:
            raise ConnectionAbortedError("the listener has been stopped")

    def _replace_free_pipe(self) -> None:
        self._free_pipe = _new_pipe(self._name, 0)


def listen_on(name: str) -> Listener | None:
    try:
        return Listener(name)
    except OSError:
        return None


def connect_to(name: str, timeout: float) -> Connection:
    pipe = _open_pipe(_pipe_path(name), timeout)
    if not security.is_ours(pipe.fileno()):
        pipe.close()
        raise PermissionError("the other end belongs to another user")
    _winapi.SetNamedPipeHandleState(pipe.fileno(), _winapi.PIPE_READMODE_MESSAGE, None, None)
    return pipe


def _open_pipe(path: str, timeout: float) -> Connection:
    """Waits for a free instance of the pipe. Another client may be quicker to take one."""
    access = files.GENERIC_READ | files.GENERIC_WRITE
    flags = _winapi.FILE_FLAG_OVERLAPPED | _ONLY_IDENTIFY_CLIENT
    while True:
        _winapi.WaitNamedPipe(path, round(1000 * timeout))
        try:
            return Connection(files.open_handle(path, access, files.OPEN_EXISTING, flags))
        except OSError as error:
            if error.winerror != _winapi.ERROR_PIPE_BUSY:
                raise


def _pipe_path(name: str) -> str:
    return rf"\\.\pipe\{name}"


def _new_pipe(name: str, flags: int) -> Connection:
    """Returns an instance of the pipe that only this user can open, and only from this PC."""
    handle = _create_pipe(
        _pipe_path(name),
        _winapi.PIPE_ACCESS_DUPLEX | _winapi.FILE_FLAG_OVERLAPPED | flags,
        _winapi.PIPE_TYPE_MESSAGE | _winapi.PIPE_READMODE_MESSAGE | _REJECT_REMOTE_CLIENTS,
        _winapi.PIPE_UNLIMITED_INSTANCES,
        _PIPE_BUFFER_BYTES,
        _PIPE_BUFFER_BYTES,
        0,
        security.OWNER_ONLY,
    )
    if handle == INVALID_HANDLE:
        raise last_error()
    return Connection(handle)
