"""Messages, as JSON, between two of rtctl's processes."""

import json
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

PATIENCE = 10.0  # s for the other side's first word


class Link:
    def __init__(self, descriptor: int) -> None:
        self.connection = Connection(descriptor)

    def send(self, **message: Any) -> None:
        """If the other end is gone, the next `receive` says so."""
        with suppress(OSError):
            self.connection.send_bytes(json.dumps(message).encode())

    def ready(self, timeout: float) -> bool:
        return self.connection.poll(timeout)

    def receive(self) -> dict[str, Any]:
        """Empty once the other end is gone."""
        try:
            return dict(json.loads(self.connection.recv_bytes(1 << 28)))
        except (EOFError, OSError):
            return {}

    def close(self) -> None:
        self.connection.close()
