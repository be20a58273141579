"""The names of `locks` and `scheduling` that some modules import from here. Add none."""

from rtctl.system.locks import in_use, lock_is_held
from rtctl.system.scheduling import (
    may_raise_priority,
    pin_thread,
    prepare_thread,
    raise_priority,
    usable_cores,
)

__all__ = [
    "in_use",
    "lock_is_held",
    "may_raise_priority",
    "pin_thread",
    "prepare_thread",
    "raise_priority",
    "usable_cores",
]
