"""Says which of the user's Python files a command runs, before it runs them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rtctl.cli import common


class _Announcer(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            common.say(message)


@contextmanager
def announced() -> Iterator[None]:
    logger, announcer = logging.getLogger("rtctl.user_code"), _Announcer()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(announcer)
    try:
        yield
    finally:
        logger.removeHandler(announcer)
        logger.setLevel(level)
