"""Writes figures, exports and other derived files without destroying a file of the user's.

An existing file is replaced only if rtctl wrote it as the same kind of file and it is unchanged
(see `rtctl.log.provenance`), or if `--force` was given. A log is never replaced.
"""

import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import h5py

from rtctl.errors import InputError, printable
from rtctl.log.contents import FORMAT
from rtctl.log.drafts import removed_if_killed
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.provenance import FileKind, seal, written_by_rtctl
from rtctl.paths import check_path, name_with_ending
from rtctl.system.files import move_over

_COMMENT_WIDTH = 116  # characters in a line of comment
_force = ContextVar("force", default=False)


@contextmanager
def force_replacement() -> Iterator[None]:
    """Implements `--force`: inside this context, any file except a log may be replaced."""
    token = _force.set(True)
    try:
        yield
    finally:
        _force.reset(token)


def check_replaceable(path: Path, kind: FileKind | None) -> None:
    """Raises `InputError` if `path` exists and must not be replaced by a file of that `kind`.

    A `kind` of None stands for a file that the user keeps, which only `--force` replaces. Call this
    before long work too, so that a refusal comes early.
    """
    if not os.path.lexists(check_path(path, "written")):
        return
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: cannot be written, since it is not a file: choose another name")
    if _may_be_a_log(path):
        raise InputError(
            f"{path}: is an HDF5 file, perhaps a log, and is never overwritten: choose another name"
        )
    if _force.get():
        return
    problem = "exists already"
    if kind is not None:
        if written_by_rtctl(path, kind):
            return
        problem += f", and is not rtctl's own {kind.value}, or has been changed"
    raise InputError(f"{path}: {problem}: choose another name, or add --force to replace it")


def _may_be_a_log(path: Path) -> bool:
    """Returns True for a log, and for an HDF5 file that is too damaged or busy to tell."""
    if not os.access(path, os.R_OK) or not h5py.is_hdf5(path):
        return False
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == FORMAT or "signals" in file
    except (OSError, RuntimeError, KeyError):
        return True


@contextmanager
def replace_file(path: Path, kind: FileKind) -> Iterator[Path]:
    """Yields a temporary path to write to, and then seals that file and renames it to `path`.

    So `path` never holds half a file. Raises `InputError` if it must not or cannot be written.
    """
    check_replaceable(path, kind)
    draft = path.parent / name_with_ending(f".{os.getpid()}.{path.stem}", path.suffix)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with removed_if_killed(draft):
            yield draft
            seal(draft, kind)
            check_replaceable(path, kind)  # a file may have appeared meanwhile
            move_over(draft, path)
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}): fix that, or choose another place"
        raise InputError(message) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_user_file(path: Path, comments: list[str], text: str) -> None:
    """Writes a YAML file for the user to keep and edit, with `comments` at its top.

    Raises `InputError` if the file exists, unless `--force` was given.
    """
    check_path(path, "written")
    mode = "x"
    if _force.get():
        check_replaceable(path, None)
        mode = "w"
    comment_lines = []
    for comment in comments:
        comment_lines += textwrap.wrap(printable(comment), _COMMENT_WIDTH)
    heading = "".join(f"# {line}\n" for line in comment_lines)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode, encoding="utf-8") as file:
            file.write(heading + text)
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}): choose another name"
        raise InputError(message) from None
