"""Writes a file derived from a log, such as a figure or a table."""

import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from rtctl.errors import InputError, printable
from rtctl.log.drafts import removed_if_killed
from rtctl.paths import fitting_name, usable


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft's path, and moves the finished draft into place. It never replaces a log."""
    usable(path, "written")
    draft = path.parent / fitting_name(f".{os.getpid()}.{path.stem}", path.suffix)
    try:
        if path.is_file() and h5py.is_hdf5(path):
            raise InputError(f"{path}: is an HDF5 file, perhaps a log, and is never overwritten: choose another name")
        path.parent.mkdir(parents=True, exist_ok=True)
        with removed_if_killed(draft):
            yield draft
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}): choose another place") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_new(path: Path, comments: list[str], text: str) -> None:
    """A file for the user to keep and edit, so it never replaces one."""
    usable(path, "written")
    head = "".join(f"# {line}\n" for comment in comments for line in textwrap.wrap(printable(comment), 116))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(head + text)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}): choose another name") from None
