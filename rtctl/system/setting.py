"""What `rtctl.system.tuning` says of each setting."""

from typing import NamedTuple


class Setting(NamedTuple):
    """One setting of this PC, and whether it suits a real-time loop."""

    topic: str
    is_good: bool
    state: str
    remedy: str  # what to do if it is not good
    is_optional: bool = False  # it only improves the worst case
