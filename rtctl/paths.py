"""Turns the system's refusal of a path into one of rtctl's, and keeps names that rtctl adds to short enough."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from errno import EACCES, EEXIST, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, EROFS
from pathlib import Path

from rtctl.errors import InputError, printable

_LONGEST_NAME = 255  # bytes
_MENDS = {
    ENAMETOOLONG: "choose a shorter name",
    ELOOP: "mend the link, or name another file",
    **dict.fromkeys((ENOENT, ENOTDIR, EISDIR, EEXIST), "check the name and its folders"),
    **dict.fromkeys((EACCES, EPERM, EROFS), "check the permissions, or choose another place"),
}


def usable(path: str | os.PathLike[str], verb: str = "read") -> Path:
    """Refuses a path that cannot name a file. The file need not exist."""
    path = Path(path)
    try:
        path.stat()
    except FileNotFoundError:
        # The system stops at the first part that is missing.
        if any(len(os.fsencode(part)) > _LONGEST_NAME for part in path.parts):
            raise _refusal(path, verb, ENAMETOOLONG) from None
    except OSError as error:
        raise _refusal(path, verb, error.errno or 0) from None
    except ValueError:
        raise InputError(
            f"{_shown(path)}: holds a character that no file's name can have: remove it"
        ) from None
    return path


@contextmanager
def refusing_bad_paths() -> Iterator[None]:
    """A net under `usable`, for work that energises nothing."""
    try:
        yield
    except OSError as error:
        if error.errno not in _MENDS or error.filename is None:
            raise
        raise _refusal(error.filename, "used", error.errno) from None


def _refusal(path: object, verb: str, number: int) -> InputError:
    mend = _MENDS.get(number, "name another file")
    return InputError(f"{_shown(path)}: cannot be {verb} ({os.strerror(number)}): {mend}")


def _shown(path: object) -> str:
    text = printable(path).replace("\n", "\\n")
    return text if len(text) <= 200 else f"{text[:120]}...{text[-60:]}"


def fitting_name(name: str, ending: str) -> str:
    """The two together. If that is too long for a file, a checksum stands for the end of `name`."""
    if len(os.fsencode(name + ending)) <= _LONGEST_NAME:
        return name + ending
    return f"{name[:48]}~{zlib.crc32(os.fsencode(name)):08x}{ending}"


def state_folder() -> Path | None:
    """Where rtctl keeps its notes for this user, unless the user has no home. It need not exist."""
    state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return state / "rtctl" if state.is_absolute() else None
