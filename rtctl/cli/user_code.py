"""Tells the user which of their Python files a command runs, before it runs them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rtctl.cli import common


@contextmanager
def announced() -> Iterator[None]:
    """Inside this context, prints each message of the logger `rtctl.user_code` once."""
    logger = logging.getLogger("rtctl.user_code")
    handler = common.PrintOnceHandler()
    previous_level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
