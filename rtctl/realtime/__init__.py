"""The tick, its guards, its pacing and its ring buffer.

Start with `tick`, the loop itself. `axis` lists the guards in the order in which they run.
Compiled code in this package may not allocate, lock, raise or print. The two names below are
public: a driver's part of the tick calls a vendor's C library with them.
"""

from rtctl.jit.pointers import call, field_address

__all__ = ["call", "field_address"]
