"""Makes sure that there is room for a file, and that what was written has reached the disk.

Every function raises `OSError`.
"""

import io
import os
import shutil
from pathlib import Path

_STAT_BLOCK_BYTES = 512  # the unit of `st_blocks`
_UNCOUNTED_BYTES = 8 << 20  # some file systems count a file's blocks late (empirical)


def flush_open_file(file: io.FileIO) -> None:
    """Returns once what has been written to the file would survive a power cut."""
    os.fsync(file.fileno())


def flush_closed_file(path: Path) -> None:
    """Does as `flush_open_file`, for a file that its writer has closed."""
    with io.FileIO(path) as file:
        flush_open_file(file)


def reserve_space(file: io.FileIO, offset: int, size: int) -> None:
    """Allocates `size` bytes from `offset` on, where the system can, so a full disk shows now."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), offset, size)


def free_bytes(path: Path) -> int:
    """Returns the free space on the disk that holds this existing file."""
    return shutil.disk_usage(path).free


def stored_bytes(path: Path) -> int:
    """Returns how much a file really holds, which for a sparse file is less than its size."""
    status = path.stat()
    blocks = getattr(status, "st_blocks", 0)
    if not blocks:  # some file systems never count them
        return status.st_size
    return min(status.st_size, max(_STAT_BLOCK_BYTES * blocks, _UNCOUNTED_BYTES))
