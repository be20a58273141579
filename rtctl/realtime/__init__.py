"""The tick, its guards, its pacing and its ring.

Compiled code here may not allocate, lock, raise or print.
"""
