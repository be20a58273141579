"""Semaphores in shared memory, for compiled code. Each function takes a semaphore's address.

On the virtual clock, the HIL plant and the loop take turns through two of them. At any time, one
thread releases a semaphore and one acquires it.
"""

import sys

if sys.platform == "win32":
    from rtctl.system.windows import semaphore as _side
else:
    from rtctl.system.posix import semaphore as _side

SEMAPHORE_WORDS = 8  # of 8 bytes, to set aside for each

create_semaphore = _side.create_semaphore
"""Initialises a semaphore that processes can share, with a count of 0. Called from Python."""

release = _side.release

try_acquire = _side.try_acquire
"""Returns at once whether the semaphore was acquired."""

acquire_within = _side.acquire_within
"""acquire_within(address, clock, timeout_ns) waits for it, or returns False after the timeout."""
