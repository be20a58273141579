"""Removes half-written files if a signal ends the process, which runs no `finally` block."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtctl.system.signals import cleanup_before_termination

# Blocks may be nested, and only the outermost installs the handler, so it must know all drafts.
_drafts: list[Path] = []


@contextmanager
def removed_if_killed(draft: Path) -> Iterator[None]:
    """Removes `draft` if a signal ends the process within the block.

    The signal still ends the process. One that is ignored, or has a handler, is left alone.
    """
    _drafts.append(draft)
    try:
        with cleanup_before_termination(_remove_drafts):
            yield
    finally:
        _drafts.remove(draft)


def _remove_drafts() -> None:
    """Runs in a signal's handler. It raises nothing, because HDF5 may be in a call to Python."""
    for draft in _drafts:
        with suppress(OSError):
            draft.unlink()
