"""`rtctl.system.files` on POSIX, where any open file can be removed or replaced."""

import io
import os
from pathlib import Path

_DEFAULT_MODE = 0o666  # as `open` has it


def open_removable(path: str | Path, flags: int) -> int:
    return os.open(path, flags, _DEFAULT_MODE)


def remove_file(path: Path) -> None:
    path.unlink(missing_ok=True)


def move_over(source: Path, target: Path) -> None:
    source.replace(target)


def reserve_space(file: io.FileIO, offset: int, size: int) -> None:
    if hasattr(os, "posix_fallocate"):  # macOS lacks it
        os.posix_fallocate(file.fileno(), offset, size)


def change_time_ns(path: Path) -> int:
    return path.stat().st_ctime_ns


def is_open_for_writing(path: Path) -> bool:
    return False


def name_problem(path: Path) -> str | None:
    return None
