"""Connections over named pipes."""

from multiprocessing.connection import PipeConnection


class Connection(PipeConnection):
    """Behaves as a connection does on POSIX: once the other end is gone, it is readable."""

    def poll(self, timeout: float | None = 0.0) -> bool:
        try:
            return super().poll(timeout)
        except BrokenPipeError:
            return True
