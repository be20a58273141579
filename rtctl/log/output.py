"""Writes a file derived from a log, such as a figure or a table."""

import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import h5py

from rtctl.errors import InputError, printable
from rtctl.log.drafts import removed_if_killed
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.model import FORMAT
from rtctl.log.provenance import FileKind, seal, written_by_rtctl
from rtctl.paths import fitting_name, usable

_forced = ContextVar("forced", default=False)


@contextmanager
def forced() -> Iterator[None]:
    """What `--force` does: inside, any file but a log may be replaced."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def check_replaceable(path: Path, kind: FileKind | None) -> None:
    """Raises `InputError` if a file has that name, unless rtctl wrote it as that `kind`.

    Call it before long work, too. With no `kind`, the result is the user's to keep, whoever wrote it.
    """
    if not os.path.lexists(usable(path, "written")):
        return
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: cannot be written, since it is not a file: choose another name")
    if _may_be_a_log(path):
        raise InputError(
            f"{path}: is an HDF5 file, perhaps a log, and is never overwritten: choose another name"
        )
    if _forced.get() or (kind and written_by_rtctl(path, kind)):
        return
    why = f", and is not rtctl's own {kind.value}, or has been changed" if kind else ""
    raise InputError(
        f"{path}: exists already{why}: choose another name, or add --force to replace it"
    )


def _may_be_a_log(path: Path) -> bool:
    if not os.access(path, os.R_OK) or not h5py.is_hdf5(path):
        return False
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == FORMAT or "signals" in file
    except (OSError, RuntimeError, KeyError):
        return True


@contextmanager
def replacing(path: Path, kind: FileKind) -> Iterator[Path]:
    """Gives a draft's path, then seals the finished draft and moves it into place."""
    check_replaceable(path, kind)
    draft = path.parent / fitting_name(f".{os.getpid()}.{path.stem}", path.suffix)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with removed_if_killed(draft):
            yield draft
            seal(draft, kind)
            check_replaceable(path, kind)  # a file may have appeared meanwhile
            draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}): choose another place"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_new(path: Path, comments: list[str], text: str) -> None:
    """A file for the user to keep and edit, so it replaces one only by force."""
    usable(path, "written")
    if _forced.get():
        check_replaceable(path, None)
    head = "".join(
        f"# {line}\n" for comment in comments for line in textwrap.wrap(printable(comment), 116)
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w" if _forced.get() else "x", encoding="utf-8") as file:
            file.write(head + text)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}): choose another name"
        ) from None
