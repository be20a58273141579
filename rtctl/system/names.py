"""Names that one process on this PC can hold at a time. None has a file or a network port.

rtctl claims a name for each rig, each loop's core and each HIL bench. A live run listens on one for
`rtctl set`. A name vanishes with the last process that holds it.
"""

import hashlib
import os
import sys
from typing import TYPE_CHECKING, NamedTuple

if sys.platform == "win32":
    from rtctl.system.windows import names as _side
else:
    from rtctl.system.posix import names as _side

if TYPE_CHECKING:
    from rtctl.system.processes import Connection

NameClaim = _side.NameClaim
"""A context manager. The name is held until it ends, and in every child that got its `handle`."""

Listener = _side.Listener
"""A context manager, whose `accept` waits for a client, and whose `stop` ends that wait."""


class Holder(NamedTuple):
    process_id: int
    is_same_user: bool  # as this process's


def claim_name(name: str) -> NameClaim | None:
    """Takes a name for the whole PC, across users. Returns None if it is taken."""
    return _side.claim(_system_name(name))


def is_claimed(name: str) -> bool:
    return _side.is_claimed(_system_name(name))


def holder_of(name: str, timeout: float) -> Holder:
    """Returns the process that claimed the name. Raises `OSError` if that cannot be found out."""
    return Holder(*_side.holder_of(_system_name(name), timeout))


def listen_on(name: str) -> Listener | None:
    """Takes a name, on which only this user's processes can connect. None if it is taken."""
    return _side.listen_on(_system_name(name))


def connect_to(name: str, timeout: float) -> "Connection":
    """Connects to the name's listener. Raises `OSError` if there is none of this user's."""
    return _side.connect_to(_system_name(name), timeout)


def _system_name(name: str) -> str:
    """Hashes the name, since the systems limit a name's length and its characters."""
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()
    return f"rtctl-{digest[:32]}"
