"""The system's settings that affect a loop's timing, and how to change them, for `rtctl doctor`."""

import sys

if sys.platform == "win32":
    from rtctl.system.windows import tuning as _side
else:
    from rtctl.system.posix import tuning as _side

DRIVER_REINSTALL_HINT = _side.DRIVER_REINSTALL_HINT
"""What else may help once a card's driver has crashed."""

priority_remedy = _side.priority_remedy
"""Returns how a user gets permission for real-time priority."""

memory_lock_remedy = _side.memory_lock_remedy
"""Returns how a user gets permission to lock memory."""

timing_settings = _side.timing_settings
"""Returns the `Setting`s that matter to a loop on a core, which is -1 if it has none."""
