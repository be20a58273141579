"""The tick, its guards, its pacing and its ring. Compiled code here may not allocate, lock, raise or print.

The two names below are public, for drivers that call a vendor's C library.
"""

from rtctl.realtime.pointers import call, field_address

__all__ = ["call", "field_address"]
