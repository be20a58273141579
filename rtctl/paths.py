"""Checks the paths that a user gives, and builds the names of the files that rtctl adds."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from errno import EACCES, EEXIST, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, EROFS
from pathlib import Path

from rtctl.errors import BACKSLASH_HINT, InputError, printable
from rtctl.system.files import name_problem

_MAX_NAME_BYTES = 255  # the limit of the common file systems
_KEPT_CHARACTERS = 48  # of a shortened name: at up to 4 bytes each, they leave room for an ending
_ESCAPED_CHARACTERS = frozenset("\a\b\t\n\v\f\r\x1b")  # what YAML makes of "\\a", "\\b" and so on
_MAX_SHOWN_CHARACTERS = 200  # of a path in a message

# The errors that a bad path causes, each with what to do about it.
_REMEDIES = {
    ENAMETOOLONG: "choose a shorter name",
    ELOOP: "fix the link, or name another file",
    **dict.fromkeys((ENOENT, ENOTDIR, EISDIR, EEXIST), "check the name and its folders"),
    **dict.fromkeys((EACCES, EPERM, EROFS), "check the permissions, or choose another place"),
}


def check_path(path: str | os.PathLike[str], verb: str = "read") -> Path:
    """Returns the path, or raises `InputError` if it cannot name a file. The file need not exist.

    The message says that the file "cannot be `verb`".
    """
    path = Path(path)
    if not _ESCAPED_CHARACTERS.isdisjoint(str(path)) and not os.path.lexists(path):
        problem_text = f"cannot be {verb}, as it holds a control character: {BACKSLASH_HINT}"
        raise InputError(f"{_abbreviate(path)}: {problem_text}")
    problem = name_problem(path)
    if problem:
        raise InputError(
            f"{_abbreviate(path)}: cannot be {verb} ({problem}): choose a plainer or shorter name"
        )
    try:
        path.stat()
    except FileNotFoundError:
        # The system stops at the first part that is missing, and does not check the later ones.
        if any(len(os.fsencode(part)) > _MAX_NAME_BYTES for part in path.parts):
            raise _path_error(path, verb, ENAMETOOLONG) from None
        if any(parent.is_file() for parent in path.parents):  # Windows calls that missing too
            raise _path_error(path, verb, ENOTDIR) from None
    except OSError as error:
        raise _path_error(path, verb, error.errno or 0) from None
    except ValueError:
        raise InputError(
            f"{_abbreviate(path)}: holds a character that no file's name can have: remove it"
        ) from None
    return path


@contextmanager
def refusing_bad_paths() -> Iterator[None]:
    """Turns an `OSError` that a bad path caused into an `InputError`.

    An `InputError` promises that nothing was energised, so this must not enclose a run.
    """
    try:
        yield
    except OSError as error:
        if error.errno not in _REMEDIES or error.filename is None:
            raise
        raise _path_error(error.filename, "used", error.errno) from None


def _path_error(path: object, verb: str, error_number: int) -> InputError:
    reason = os.strerror(error_number)
    remedy = _REMEDIES.get(error_number, "name another file")
    return InputError(f"{_abbreviate(path)}: cannot be {verb} ({reason}): {remedy}")


def _abbreviate(path: object) -> str:
    """Returns the path on one line, without its middle if it is very long."""
    text = printable(path).replace("\n", "\\n")
    if len(text) <= _MAX_SHOWN_CHARACTERS:
        return text
    return f"{text[:120]}...{text[-60:]}"


def name_with_ending(name: str, ending: str) -> str:
    """Returns `name + ending`. If that is too long, a checksum replaces the end of `name`."""
    if len(os.fsencode(name + ending)) <= _MAX_NAME_BYTES:
        return name + ending
    checksum = zlib.crc32(os.fsencode(name))
    return f"{name[:_KEPT_CHARACTERS]}~{checksum:08x}{ending}"


def path_from(folder: Path, path: str | os.PathLike[str]) -> str:
    """Returns how a file in `folder` names the path: with slashes, which every system reads."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it is on another of Windows' drives
        return Path(path).absolute().as_posix()
