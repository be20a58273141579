"""Named shared memory that only its owner can use, and that outlives a killed process.

It holds a run's ring, the ticket of a run that is starting, and the HIL plant's pins. Each is a
file that is mapped into memory, and that is gone once the PC has restarted.

`rtctl stop --now` imports this module, so paths are plain strings and it needs little but `os`.
"""

import os
import sys

from rtctl.system.locks import take_lock

if sys.platform == "win32":
    from rtctl.system.windows import shared_memory as _side
else:
    from rtctl.system.posix import shared_memory as _side

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from mmap import mmap


def shared_path(name: str) -> str:
    """Returns the path of this user's shared memory of that name."""
    folder = os.environ.get("RTCTL_SHM_DIR") or _side.default_folder()
    return os.path.join(folder, f"rtctl-{_side.user_number()}-{name}")


def list_shared(suffix: str) -> list[str]:
    """Returns the sorted paths of this user's shared memory whose names end in `suffix`."""
    folder, prefix = os.path.split(shared_path(""))
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    ours = [name for name in names if name.startswith(prefix) and name.endswith(suffix)]
    return [os.path.join(folder, name) for name in ours]


class SharedFile:
    """An open piece of shared memory. It stays usable after its name has been removed.

    The methods raise `OSError`.
    """

    def __init__(self, path: "str | os.PathLike[str]", descriptor: int) -> None:
        self.path = os.fspath(path)
        self._descriptor = descriptor

    @classmethod
    def create(cls, path: "str | os.PathLike[str]", size: int) -> "SharedFile":
        """Creates `size` zero bytes. They are allocated now, so that no later write can fail."""
        file = cls(path, _side.create_new(os.fspath(path)))
        try:
            _side.allocate(file, size)
        except OSError:
            file.close()
            file.remove()
            raise
        return file

    @classmethod
    def create_locked(cls, path: str, content: bytes) -> "SharedFile":
        """Creates a file that is complete and locked from the moment that others can see it."""
        file = cls.create(f"{path}-new", len(content))
        try:
            take_lock(file)
            file.write_at(0, content)
            os.rename(file.path, path)
        except BaseException:
            file.close()
            file.remove()
            raise
        file.path = path
        return file

    @classmethod
    def open(cls, path: "str | os.PathLike[str]", *, writable: bool) -> "SharedFile":
        """Opens existing memory. Refuses a link or a file that another user has put there."""
        return cls(path, _side.open_existing(os.fspath(path), writable=writable))

    @classmethod
    def inherit(cls, path: "str | os.PathLike[str]", handle: int) -> "SharedFile":
        """Takes the `handle` of a parent's locked file. It stays locked while either one lives."""
        file = cls(path, _side.descriptor_of(handle))
        take_lock(file)
        return file

    @property
    def handle(self) -> int:
        """What `LinkedChild.hand_over` takes."""
        return _side.handle_of(self._descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def read_at(self, offset: int, size: int) -> bytes:
        """Returns fewer bytes than `size` at the file's end."""
        return _side.read_at(self._descriptor, offset, size)

    def write_at(self, offset: int, content: bytes) -> None:
        """Overwrites bytes, which must lie within the file."""
        _side.write_at(self._descriptor, offset, content)

    def map(self, *, writable: bool, prefault: bool = False) -> "mmap":
        """Maps the whole file into this process. The mapping outlives `close`.

        With `prefault`, every page is mapped at once, so that its first use takes no page fault.
        """
        return _side.map_whole(self._descriptor, writable=writable, prefault=prefault)

    @property
    def is_removed(self) -> bool:
        """Whether its name has been removed, or given to a new file, since it was opened."""
        try:
            named = _side.open_existing(self.path, writable=False)
        except OSError:
            return True
        is_same_file = os.path.sameopenfile(self._descriptor, named)
        os.close(named)
        return not is_same_file

    def remove(self) -> None:
        """Removes its name, if that still exists."""
        _side.remove(self.path)

    def close(self) -> None:
        os.close(self._descriptor)
