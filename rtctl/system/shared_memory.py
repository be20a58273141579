"""Named shared memory that only its owner can use, and that outlives a killed process.

It holds a run's ring, the ticket of a run that is starting, and the HIL plant's pins. Each is a
file on tmpfs, because a mapped file on a disk causes a page fault after each write-back.

`rtctl stop --now` imports this module, so paths are plain strings and it needs little but `os`.
"""

# ruff: noqa: PTH108, PTH208

import os

from rtctl.system.locks import take_lock

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from mmap import mmap

_OWNER_ONLY = 0o600


def shared_path(name: str) -> str:
    """Returns the path of this user's shared memory of that name."""
    folder = os.environ.get("RTCTL_SHM_DIR", "/dev/shm")
    return f"{folder}/rtctl-{os.getuid()}-{name}"


def list_shared(suffix: str) -> list[str]:
    """Returns the sorted paths of this user's shared memory whose names end in `suffix`."""
    folder, _, prefix = shared_path("").rpartition("/")
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    ours = [name for name in names if name.startswith(prefix) and name.endswith(suffix)]
    return [f"{folder}/{name}" for name in ours]


class SharedFile:
    """An open piece of shared memory. It stays usable after its name has been removed.

    The methods raise `OSError`. A child process builds one from the handle that it was given.
    """

    def __init__(self, path: str, handle: int) -> None:
        self.path = path
        self._descriptor = handle

    @classmethod
    def create(cls, path: "str | os.PathLike[str]", size: int) -> "SharedFile":
        """Creates `size` zero bytes. They are allocated now, so that no later write can fail."""
        descriptor = _create_new(path)
        try:
            os.posix_fallocate(descriptor, 0, size)
        except OSError:
            os.close(descriptor)
            os.unlink(path)
            raise
        return cls(os.fspath(path), descriptor)

    @classmethod
    def create_locked(cls, path: str, content: bytes) -> "SharedFile":
        """Creates a file that is complete and locked from the moment that others can see it."""
        draft = f"{path}-new"
        file = cls(path, _create_new(draft))
        try:
            take_lock(file)
            file.write_at(0, content)
            os.link(draft, path)
        except BaseException:
            file.close()
            raise
        finally:
            os.unlink(draft)
        return file

    @classmethod
    def open(cls, path: "str | os.PathLike[str]", *, writable: bool) -> "SharedFile":
        """Opens existing memory. Refuses a link or a file that another user has put there."""
        access = os.O_RDWR if writable else os.O_RDONLY
        descriptor = os.open(path, access | os.O_NOFOLLOW)
        if os.fstat(descriptor).st_uid != os.getuid():
            from errno import EPERM

            os.close(descriptor)
            raise PermissionError(EPERM, "it belongs to another user", os.fspath(path))
        return cls(os.fspath(path), descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def read_at(self, offset: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, offset)

    def write_at(self, offset: int, content: bytes) -> None:
        os.pwrite(self._descriptor, content, offset)

    def map(self, *, writable: bool, prefault: bool = False) -> "mmap":
        """Maps the whole file into this process. The mapping outlives `close`.

        With `prefault`, every page is mapped at once, so that its first use takes no page fault.
        """
        import mmap

        flags = mmap.MAP_SHARED
        if prefault:
            flags |= mmap.MAP_POPULATE
        protection = mmap.PROT_READ
        if writable:
            protection |= mmap.PROT_WRITE
        return mmap.mmap(self._descriptor, 0, flags, protection)

    @property
    def is_removed(self) -> bool:
        """Whether its name has been removed, or given to a new file, since it was opened."""
        return os.fstat(self._descriptor).st_nlink == 0

    def remove(self) -> None:
        """Removes its name, if that still exists."""
        try:
            os.unlink(self.path)
        except FileNotFoundError:
            return

    def close(self) -> None:
        os.close(self._descriptor)


def _create_new(path: "str | os.PathLike[str]") -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, _OWNER_ONLY)
