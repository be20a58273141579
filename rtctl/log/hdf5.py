"""Opens an HDF5 file for reading, also on a network share that has no file locks."""

import errno
from pathlib import Path

import h5py

from rtctl.log.journal import journal_path
from rtctl.system.files import is_open_for_writing

# h5py has no exception type or code for this failure, so HDF5's text is all there is to go by.
LOCK_FAILURE = "unable to lock file"
_LOCK_VIOLATION = "GetLastError() = 33"  # on Windows, where it sets no error number


def open_hdf5(path: Path) -> h5py.File:
    """Opens a file without a chunk cache, since each chunk is read once. Raises `OSError`.

    A lock that another program holds is respected. If the file system cannot lock at all, nobody
    can hold a lock, and the file is opened without one.
    """
    # HDF5 may take no lock on Windows. A paced run's own writer is known by its journal.
    if is_open_for_writing(path) and not journal_path(path).exists():
        raise BlockingIOError(errno.EAGAIN, "it is open for writing", str(path))
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        is_locked_by_another = isinstance(error, BlockingIOError) or _LOCK_VIOLATION in str(error)
        if is_locked_by_another or LOCK_FAILURE not in str(error):
            raise
    return h5py.File(path, "r", rdcc_nbytes=0, locking=False)
