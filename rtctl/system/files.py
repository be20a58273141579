"""Files: room for them, their way to the disk, their names, and removing one that is open.

Every function raises `OSError`.
"""

import io
import os
import shutil
import sys
from pathlib import Path

if sys.platform == "win32":
    from rtctl.system.windows import files as _side
else:
    from rtctl.system.posix import files as _side

_STAT_BLOCK_BYTES = 512  # the unit of `st_blocks`
_UNCOUNTED_BYTES = 8 << 20  # some file systems count a file's blocks late (empirical)

open_removable = _side.open_removable
"""An `opener` for `open`. While such a file is open, `remove_file` can remove it."""

remove_file = _side.remove_file
"""Frees a file's name at once, if it exists. Whoever has it open or mapped keeps the contents."""

move_over = _side.move_over
"""move_over(source, target) renames a file, and replaces any target in the same step."""

reserve_space = _side.reserve_space
"""reserve_space(file, offset, size) allocates bytes where it can, so that a full disk shows now."""

change_time_ns = _side.change_time_ns
"""Returns when a file last changed. Unlike the time of modification, a copy does not keep it."""

is_open_for_writing = _side.is_open_for_writing
"""Returns whether a process has the file open for writing. Only Windows can tell."""

name_problem = _side.name_problem
"""Returns why this system would refuse a path, or take it for another. None if it would not."""


def flush_open_file(file: io.FileIO) -> None:
    """Returns once what has been written to the file would survive a power cut."""
    os.fsync(file.fileno())


def flush_closed_file(path: Path) -> None:
    """Does as `flush_open_file`, for a file that its writer has closed."""
    with io.FileIO(path, "r+") as file:  # Windows flushes only a file that is open for writing
        flush_open_file(file)


def free_bytes(path: Path) -> int:
    """Returns the free space on the disk that holds this file."""
    return shutil.disk_usage(path.absolute().parent).free


def stored_bytes(path: Path) -> int:
    """Returns how much a file really holds, which for a sparse file is less than its size."""
    status = path.stat()
    blocks = getattr(status, "st_blocks", 0)
    if not blocks:  # some file systems never count them
        return status.st_size
    return min(status.st_size, max(_STAT_BLOCK_BYTES * blocks, _UNCOUNTED_BYTES))
